"""What `iofpl predict` writes: which files it chooses, what it makes sure of first, and writing them."""
