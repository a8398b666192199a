"""Timings and studies behind the figures in the docs."""
