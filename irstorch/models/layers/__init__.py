"""The networks inside the learned models."""
