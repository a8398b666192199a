"""Channels from the paths that ray tracers report."""
