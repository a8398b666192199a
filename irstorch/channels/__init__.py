"""Where channels come from: the statistical model, files and ray tracers."""
