"""File formats and ray-tracer adapters."""
