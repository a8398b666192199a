"""The objectives of a design: the interface, and one objective in each file."""
