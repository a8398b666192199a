"""Designs from pilots: measurements, the posterior over paths, the choice of probes, and recovery."""
