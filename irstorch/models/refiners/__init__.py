"""The learned designs that work from CSI."""
