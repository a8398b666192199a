"""Figures of results, and pictures of designs."""
