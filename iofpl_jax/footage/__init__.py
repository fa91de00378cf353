"""The files of `iofpl predict`: the pairs that it reads, which outputs it chooses, and writing them."""
