"""NumPy's .npz, for reading: one array as in a .npy file, or `u` and `v`, and any mask called `valid`."""

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io import npy
from iofpl_jax.io.files import PathLike, opened


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    with opened(path) as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in archive.files}
        except MemoryError as error:
            raise InputError(f"{path} is damaged: it claims arrays too large for the memory ({error}).") from error
        except Exception as error:  # The zip file, its compression and each array's header all fail in their own ways.
            raise InputError(f"{path} is damaged, or not a .npz file of plain arrays ({error}).") from error


def read(path: PathLike) -> Float32[np.ndarray, "height width channels"]:
    arrays = {name.lower(): array for name, array in read_arrays(path).items()}
    valid = arrays.pop("valid", None)
    if {"u", "v"} <= arrays.keys() and arrays["u"].shape == arrays["v"].shape:
        arrays["flow"] = np.stack([arrays["u"], arrays["v"]], -1)
    if masks := [name for name in arrays if "mask" in name]:
        raise InputError(
            f"{path} holds {masks[0]!r}, which could mark either kind of pixel. Call the known ones 'valid'."
        )
    if not (names := [name for name in arrays if name in ("flow", "disparity") or len(arrays) == 1]):
        raise InputError(f"{path} holds the arrays {', '.join(arrays)}. Call the one to read 'flow' or 'disparity'.")
    field = npy.as_field(path, arrays[names[0]])
    if valid is not None:
        if valid.shape not in (field.shape[:2], (*field.shape[:2], 1)):
            raise InputError(f"{path} holds 'valid' of shape {valid.shape}, for values of shape {field.shape}.")
        field[valid.reshape(field.shape[:2]) == 0] = np.nan
    return field
