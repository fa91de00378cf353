"""PFM: `PF` (three channels) or `Pf` (one), the size, a scale whose sign is the byte order, rows bottom up.

The size of that scale is no unit: Middlebury's disparities have one. OpenCV would divide by it.
"""

import re

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, opened, read_values, write_bytes

_HEADER = re.compile(rb"P([Ff])\s+(\d+)\s+(\d+)\s+(-?)[\d.+eE-]+[ \t]*\r?\n")


def read(path: PathLike) -> Float32[np.ndarray, "height width channels"]:
    """One channel, or the first two of three."""
    with opened(path) as stream:
        header = _HEADER.match(stream.read(256))
        if header is None:
            raise InputError(f"{path} is truncated or not a PFM file: it lacks the PF or Pf header.")
        kind, width, height, little_endian = header.groups()
        stream.seek(header.end())
        shape = (int(height), int(width), 3 if kind == b"F" else 1)
        values = read_values(stream, "<f4" if little_endian else ">f4", shape)
    return np.ascontiguousarray(values[::-1, :, :2], np.float32)


def write(path: PathLike, values: Float32[np.ndarray, "height width channels"]) -> None:
    height, width, channels = values.shape
    if channels == 2:
        values = np.pad(values, ((0, 0), (0, 0), (0, 1)))
    header = f"{'Pf' if channels == 1 else 'PF'}\n{width} {height}\n-1.0\n"
    write_bytes(path, header.encode(), values[::-1].astype("<f4").tobytes())
