"""The designs that compute from CSI, without learning: the expert, the baselines and the reference."""
