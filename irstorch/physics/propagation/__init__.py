"""Channels as they are stored: paths and matrices, their sides, groups of users, and tracks."""
