"""Moving any array along a flow. This is NumPy, since JAX would narrow 64-bit values and compile for each shape."""

import os
from typing import Any

import numpy as np
from jaxtyping import Shaped
from PIL import Image, ImageOps

from iofpl_jax.data.sample import Flow
from iofpl_jax.errors import InputError
from iofpl_jax.io.images import read_image
from iofpl_jax.io.pixels import refuse_masked


def warp_array(source: Any, flow: Flow, nearest: bool | None) -> Shaped[np.ndarray, "height width ..."]:
    """See `Result.warp`."""
    values, is_palette = _as_array(source)
    height, width = flow.shape[:2]
    if values.shape[:2] != (height, width) or values.ndim > 3 or values.dtype.kind in "OSU":
        raise InputError(
            f"warp needs numbers of shape ({height}, {width}) or ({height}, {width}, channels), like the flow, "
            f"but got {values.dtype} of shape {values.shape}."
        )
    whole = values.dtype.kind in "biu"
    if nearest is None:
        nearest = is_palette or (whole and values.dtype not in (np.uint8, np.uint16))

    y, x = np.indices((height, width)) + np.moveaxis(flow, -1, 0)[::-1]
    # A pixel reaches half a step beyond its centre, so a still frame keeps its border.
    inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    x, y, warped = x[inside].clip(0, width - 1), y[inside].clip(0, height - 1), np.zeros_like(values)
    if nearest:
        warped[inside] = values[np.rint(y).astype(int), np.rint(x).astype(int)]
        return warped

    (left, right), (top, bottom) = ((np.floor(z).astype(int), np.ceil(z).astype(int)) for z in (x, y))
    across, down = (share.reshape(-1, *[1] * (values.ndim - 2)) for share in (x - left, y - top))
    upper, lower = ((1 - across) * values[row, left] + across * values[row, right] for row in (top, bottom))
    blended = (1 - down) * upper + down * lower
    warped[inside] = np.rint(blended) if whole else blended
    return warped


def _as_array(source: Any) -> tuple[np.ndarray, bool]:
    """The values, and whether they are a palette's indices. A path is read as a frame, in RGB."""
    if isinstance(source, str | os.PathLike):
        return read_image(source), False
    if isinstance(source, Image.Image):
        return np.asarray(ImageOps.exif_transpose(source)), source.mode == "P"
    refuse_masked(source, "The frame to warp")
    return np.asarray(source), False
