"""What a `PyramidLevel` is given. Each file has the paper's part first, then those for small models."""
