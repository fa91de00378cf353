"""A model as one file for another runtime: ONNX, or StableHLO."""
