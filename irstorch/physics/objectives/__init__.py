"""The objectives of a design, its constraints, and the loss."""
