"""Reproducible, indexed channels for training, validation and test, with their estimates."""
