"""NumPy's .npy: (height, width, 2) for flow, (height, width) for disparity."""

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_size, opened, replacing


def read(path: PathLike) -> Float32[np.ndarray, "height width channels"]:
    with opened(path):
        try:  # Mapping reads the header alone, and never unpickles.
            values = np.lib.format.open_memmap(path, mode="r")
        except (ValueError, EOFError, OverflowError) as error:
            raise InputError(f"{path} is truncated or not a .npy file of numbers ({error}).") from error
    if values.ndim < 2 or values.shape[2:] not in ((), (1,), (2,)) or values.dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {values.dtype} of shape {values.shape}, "
            "but flow is (height, width, 2) and disparity is (height, width)."
        )
    check_size(path, *values.shape[:2])
    return np.atleast_3d(np.array(values, np.float32, order="C"))


def write(path: PathLike, values: Float32[np.ndarray, "height width channels"]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.save(stream, values[..., 0] if values.shape[-1] == 1 else values)
