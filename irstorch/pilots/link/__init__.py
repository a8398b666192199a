"""A model's side of a pilot link: its probes, what they received, and designs from measured beams."""
