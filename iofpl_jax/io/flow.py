"""Flow and disparity files, in the format that the extension names.

The format modules, and the package's own data, use *fields*: float32 (H, W, 2) for flow or (H, W, 1) for
disparity, with NaN where a pixel is unknown.
"""

from pathlib import Path
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float32
from numpy.typing import ArrayLike

from iofpl_jax.errors import InputError
from iofpl_jax.io import exr, flo, flo5, kitti, npy, npz, pfm
from iofpl_jax.io.files import PathLike

Field = Float32[np.ndarray, "height width channels"]
Mask = Bool[np.ndarray, "height width"]

FORMATS = {".flo": flo, ".png": kitti, ".pfm": pfm, ".flo5": flo5, ".npy": npy}
READ_ONLY = {".exr": exr, ".npz": npz}
_KINDS = {1: "disparity (one channel)", 2: "flow (two channels)"}


def format_of(path: PathLike, channels: int | None = None) -> ModuleType:
    usable = {suffix: module for suffix, module in FORMATS.items() if channels != 1 or module not in (flo, flo5)}
    if Path(path).suffix.lower() not in usable:
        kind = "disparity" if channels == 1 else "flow"
        raise InputError(f"{path} does not name a {kind} format. Use one of: {', '.join(usable)}.")
    return usable[Path(path).suffix.lower()]


def known_pixels(field: Field) -> Mask:
    return np.isfinite(field[..., 0]) & np.isfinite(field[..., -1])


def as_field(values: ArrayLike) -> Field:
    """What a masked array hides is unknown."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float32), np.nan)
    return np.asarray(values, np.float32)


def read_field(path: PathLike, channels: int | None = None) -> Field:
    field = (READ_ONLY.get(Path(path).suffix.lower()) or format_of(path)).read(path)
    if channels not in (None, field.shape[-1]):
        raise InputError(f"{path} holds {_KINDS[field.shape[-1]]}, but {_KINDS[channels]} is needed here.")
    if not np.isfinite(field).all():
        field[~known_pixels(field)] = np.nan
    return field


def write_field(path: PathLike, field: ArrayLike, valid: ArrayLike | None = None) -> None:
    field = as_field(field)
    known = known_pixels(field)
    if valid is not None:
        if np.shape(valid) != known.shape:
            raise InputError(f"Cannot write {path}: valid has shape {np.shape(valid)}, not {known.shape}.")
        known &= np.ma.filled(np.ma.asarray(valid, bool), False)
    marked = field if known.all() else np.where(known[..., None], field, np.float32("nan"))
    format_of(path, field.shape[-1]).write(path, marked)


def split_known(field: Field) -> tuple[Field, Mask]:
    """The values, zero where unknown, and which are known."""
    known = known_pixels(field)
    return field if known.all() else np.where(known[..., None], field, np.float32(0)), known


def read_flow(path: PathLike) -> tuple[Float32[np.ndarray, "height width 2"], Mask]:
    """Read a flow file.

    Args:
        path: a .flo, KITTI .png, .pfm, .flo5 or .npy file. It also reads .exr and .npz.

    Returns:
        The flow (H, W, 2), and where it is valid (H, W). Elsewhere it is zero.

    >>> write_flow("flow.flo", [[[1.5, -2], [np.nan, 0]]])
    >>> [array.tolist() for array in read_flow("flow.flo")]
    [[[[1.5, -2.0], [0.0, 0.0]]], [[True, False]]]
    """
    return split_known(read_field(path, 2))


def write_flow(path: PathLike, flow: ArrayLike, valid: ArrayLike | None = None) -> None:
    """Write a flow file. Pixels that are not valid or not finite are stored as unknown.

    Args:
        path: its extension chooses among the formats of `read_flow`.
        flow: (H, W, 2), in pixels.
        valid: (H, W).

    >>> write_flow("flow.png", np.ones((4, 6, 2)), valid=np.eye(4, 6, dtype=bool))
    """
    if np.shape(flow)[2:] != (2,) or not np.size(flow):
        raise InputError(f"Cannot write {path}: flow must be (height, width, 2), but is {np.shape(flow)}.")
    write_field(path, flow, valid)


def read_disparity(path: PathLike) -> tuple[Float32[np.ndarray, "height width"], Mask]:
    """Read a disparity file, with the sign that it has.

    Args:
        path: a KITTI .png, .pfm or .npy file.

    Returns:
        The disparity (H, W), and where it is valid (H, W).

    >>> write_disparity("disparity.pfm", [[2.5, 4]])
    >>> read_disparity("disparity.pfm")[0].tolist()
    [[2.5, 4.0]]
    """
    disparity, valid = split_known(read_field(path, 1))
    return disparity[..., 0], valid


def write_disparity(path: PathLike, disparity: ArrayLike, valid: ArrayLike | None = None) -> None:
    """Write a disparity file. Pixels that are not valid or not finite are stored as unknown.

    Args:
        path: its extension chooses among the formats of `read_disparity`.
        disparity: (H, W), in pixels.
        valid: (H, W).

    >>> write_disparity("disparity.png", np.full((4, 6), 12.5))
    """
    if np.ndim(disparity) != 2 or not np.size(disparity):
        raise InputError(f"Cannot write {path}: disparity must be (height, width), but is {np.shape(disparity)}.")
    write_field(path, as_field(disparity)[..., None], valid)
