"""The statistical channel models, each of which draws a batch from random streams."""
