"""Hardware models of the IRS: the interface, and one model in each file."""
