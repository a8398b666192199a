"""The posterior over the directions of paths, and the probes and designs that follow from it."""
