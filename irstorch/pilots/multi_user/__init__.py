"""Sensing for a group of users, whose pilots go up."""
