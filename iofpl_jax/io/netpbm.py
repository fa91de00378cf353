"""Binary PGM and PPM at their full bit depth, which Pillow does not give for colour.

OpenCV shifts every value after a header that ends in CRLF, and does not scale twelve bits to sixteen.
"""

import re

import numpy as np
from jaxtyping import UInt

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_size

_NUMBER = rb"(?:\s|#[^\n]*\n)+(\d{1,20})"
HEADER = re.compile(rb"P([56])" + 3 * _NUMBER + rb"\s")


def decode(path: PathLike, content: bytes, header: re.Match[bytes]) -> UInt[np.ndarray, "height width channels"]:
    kind, width, height, largest = map(int, header.groups())
    check_size(path, height, width)
    if not 0 < largest < 65536:
        raise InputError(f"{path} is damaged: its header gives {largest} as the largest value.")
    stored, dtype = (">u2", np.uint16) if largest > 255 else ("u1", np.uint8)
    count, start = height * width * (3 if kind == 6 else 1), header.end()
    surplus = len(content) - start - count * np.dtype(stored).itemsize
    if surplus < 0:
        raise InputError(f"{path} is truncated: {-surplus:,} bytes are missing. Download or write it again.")
    # The header should end in one whitespace byte, but some writers put CRLF or " \n" there.
    if content[start - 1] != ord("\n") and content[start : start + surplus].strip(b" \t\r") == b"\n":
        start += surplus
    pixels = np.frombuffer(content, stored, count, start).reshape(height, width, -1)
    full = np.iinfo(dtype).max
    return (pixels if largest == full else np.rint(np.minimum(pixels, largest) * (full / largest))).astype(dtype)
