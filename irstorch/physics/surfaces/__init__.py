"""What the elements of an IRS can do: the interface, and one surface a file."""
