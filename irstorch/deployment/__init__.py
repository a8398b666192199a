"""Models as graphs that run without this package's Python: ``torch.export`` and ONNX."""
