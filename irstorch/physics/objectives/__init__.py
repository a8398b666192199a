"""What a design is to maximise: the interface, and one objective a file."""
