"""What is stored of a model: exported files, checkpoints, the shipped weights, and imports from PyTorch."""
