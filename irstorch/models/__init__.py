"""Complete designs, one module each, all called as ``model(channel, system)``."""
