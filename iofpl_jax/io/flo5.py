"""Spring's .flo5: HDF5 with the flow under the key `flow`."""

import io

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError, import_extra
from iofpl_jax.io.files import PathLike, check_size, opened, write_bytes


def read(path: PathLike) -> Float32[np.ndarray, "height width 2"]:
    h5py = import_extra("h5py", "flo5")
    try:
        with opened(path) as stream, h5py.File(stream, "r") as file:
            flow = file.get("flow")
            if not isinstance(flow, h5py.Dataset) or flow.shape[2:] != (2,) or flow.dtype.kind not in "fiu":
                raise InputError(f"{path} holds no (height, width, 2) array under the key 'flow'.")
            check_size(path, *flow.shape[:2])
            return np.asarray(flow, np.float32)
    except InputError:
        raise
    except Exception as error:  # HDF5's complaints arrive as any of Python's types.
        raise InputError(f"{path} is truncated or not an HDF5 file. Download or write it again.") from error


def write(path: PathLike, flow: Float32[np.ndarray, "height width 2"]) -> None:
    h5py = import_extra("h5py", "flo5")
    content = io.BytesIO()  # HDF5 crashes when its own file cannot grow.
    with h5py.File(content, "w") as file:
        file.create_dataset("flow", data=flow, compression="gzip")
    write_bytes(path, content.getvalue())
