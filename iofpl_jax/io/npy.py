"""NumPy's .npy: (height, width, 2) for flow, (height, width) for disparity."""

import io

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_size, opened, write_bytes


def read(path: PathLike) -> Float32[np.ndarray, "height width channels"]:
    with opened(path) as stream:
        try:  # Mapping reads the header alone, and never unpickles.
            values = np.lib.format.open_memmap(stream.name, mode="r")
        except Exception as error:  # The header is Python text, and may fail to parse in any way.
            raise InputError(f"{path} is truncated or not a .npy file of numbers ({error}).") from error
    return as_field(path, values)


def as_field(path: PathLike, values: np.ndarray) -> Float32[np.ndarray, "height width channels"]:
    if values.ndim < 2 or values.shape[2:] not in ((), (1,), (2,)) or values.dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {values.dtype} of shape {values.shape}, "
            "but flow is (height, width, 2) and disparity is (height, width)."
        )
    check_size(path, *values.shape[:2])
    return np.atleast_3d(np.array(values, np.float32, order="C"))


def write(path: PathLike, values: Float32[np.ndarray, "height width channels"]) -> None:
    np.save(content := io.BytesIO(), values[..., 0] if values.shape[-1] == 1 else values)
    write_bytes(path, content.getvalue())
