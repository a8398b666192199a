"""What the pilot models and the tracker learn of a site."""
