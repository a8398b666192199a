"""The first step of a two-stage design, which sets the IRS."""
