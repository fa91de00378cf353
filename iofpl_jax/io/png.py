"""PNG at its full bit depth, which Pillow does not give for colour."""

import struct
import zlib

import cv2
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
    pixels = None
    if _is_whole(content):  # Checked here because libpng prints its own complaints.
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise InputError(f"{path} is truncated or damaged. Download or write it again.")
    return pixels if pixels.ndim == 2 else pixels[..., 2::-1]


def _is_whole(content: bytes) -> bool:
    view, start = memoryview(content), len(SIGNATURE)
    while start + 12 <= len(content):
        end = start + 8 + int.from_bytes(view[start : start + 4])
        if zlib.crc32(view[start + 4 : end]) != int.from_bytes(view[end : end + 4]):
            return False
        if view[start + 4 : start + 8] == b"IEND":
            return True
        start = end + 4
    return False
