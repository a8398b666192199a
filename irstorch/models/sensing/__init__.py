"""The designs that search or estimate the channel from pilots."""
