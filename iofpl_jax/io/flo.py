"""Middlebury's .flo: `PIEH`, width, height, then little-endian float32 (u, v) row by row."""

import struct

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, opened, read_values, write_bytes

_HEADER = struct.Struct("<4sii")
_LARGEST, _UNKNOWN = 1e9, 1e10


def read(path: PathLike) -> Float32[np.ndarray, "height width 2"]:
    with opened(path) as stream:
        header = stream.read(_HEADER.size)
        if len(header) < _HEADER.size or not header.startswith(b"PIEH"):
            raise InputError(f"{path} is truncated or not a .flo file: it lacks the PIEH header.")
        _, width, height = _HEADER.unpack(header)
        flow = read_values(stream, "<f4", (height, width, 2))
    flow[np.abs(flow) > _LARGEST] = np.nan
    return flow


def write(path: PathLike, flow: Float32[np.ndarray, "height width 2"]) -> None:
    if (np.abs(flow) > _LARGEST).any():
        raise InputError(f"Cannot write {path}: .flo reads values over 1e9 as unknown. Use .npy or .pfm.")
    values = np.where(np.isnan(flow), _UNKNOWN, flow).astype("<f4")
    write_bytes(path, _HEADER.pack(b"PIEH", flow.shape[1], flow.shape[0]), values.tobytes())
