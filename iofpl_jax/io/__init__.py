"""Reading and writing flow, disparity and frames. A bad file raises `InputError`, naming it and the cause."""

from iofpl_jax.io.flow import read_disparity, read_flow, write_disparity, write_flow
from iofpl_jax.io.images import read_image, write_image

__all__ = ["read_disparity", "read_flow", "read_image", "write_disparity", "write_flow", "write_image"]
