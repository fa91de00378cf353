"""PNG at its full bit depth, which Pillow does not give for colour."""

import struct

import numpy as np
from jaxtyping import UInt

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_size

SIGNATURE = b"\x89PNG\r\n\x1a\n"


def bit_depth(path: PathLike, content: bytes) -> int:
    if len(content) < 33 or not content.startswith(SIGNATURE):
        raise InputError(f"{path} is truncated or not a PNG file: it lacks the PNG header.")
    width, height, depth = struct.unpack_from(">IIB", content, 16)
    check_size(path, height, width)
    return depth


def decode(path: PathLike, content: bytes) -> UInt[np.ndarray, "height width *rgb"]:
    """Grey or RGB, without alpha."""
    import imagecodecs  # Slow to import.

    try:
        pixels = imagecodecs.png_decode(content)
    except (imagecodecs.PngError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged. Download or write it again.") from error
    return pixels if pixels.ndim == 2 else pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., 0]
