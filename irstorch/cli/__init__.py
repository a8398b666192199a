"""The commands: a Hydra config in, one call down."""
