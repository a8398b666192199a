"""Channel files, of paths or of matrices."""
