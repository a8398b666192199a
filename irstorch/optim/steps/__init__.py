"""The step rules. Each goes from a start to the best iterate on its way."""
