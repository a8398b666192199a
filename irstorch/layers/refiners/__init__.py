"""The networks inside the refiners."""
