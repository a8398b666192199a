"""The neural networks that map received pilots to a design."""
