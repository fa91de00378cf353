"""Footage as a stream of pairs: which frames belong together, and taking away what stands still."""
