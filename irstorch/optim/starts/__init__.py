"""The initialisations, from which a search starts."""
