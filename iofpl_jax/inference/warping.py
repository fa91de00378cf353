"""Moving any array along a flow. This is OpenCV, since JAX would narrow 64-bit values and compile for each shape."""

import functools
import os
from typing import Any

import cv2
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

    is_image = values.dtype in (np.uint8, np.uint16, np.float32) and values.shape[2:] in ((), (3,), (4,))
    places = cv2.add(np.asarray(flow, np.float32), _grid(height, width))
    # A pixel reaches half a step beyond its centre, so a still frame keeps its border.
    edges = np.array([[0, 0], [width, height]], np.float32) - 0.5
    low, high = np.nextafter(edges, edges[::-1]).tolist()  # The edges themselves are outside.
    inside = cv2.inRange(places, tuple(low), tuple(high))
    if is_image and max(height, width) < np.iinfo(np.int16).max:  # `remap` has 16-bit coordinates.
        method = cv2.INTER_NEAREST if nearest else cv2.INTER_LINEAR
        return cv2.copyTo(cv2.remap(values, places, None, method, borderMode=cv2.BORDER_REPLICATE), inside)
    x, y = np.moveaxis(cv2.copyTo(places, inside), -1, 0)
    warped = values[np.rint(y).astype(int), np.rint(x).astype(int)] if nearest else _blended(values, x, y)
    warped[inside == 0] = 0
    return warped


@functools.lru_cache(maxsize=1)
def _grid(height: int, width: int) -> Flow:
    return cv2.merge([*np.indices((height, width), np.float32)[::-1]])


def _blended(values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates  # Slow to import, and to run, but it keeps 64 bits.

    planes = np.moveaxis(np.atleast_3d(values).astype(np.result_type(values, np.float64)), -1, 0)
    blended = np.stack([map_coordinates(plane, (y, x), order=1, mode="nearest") for plane in planes], -1)
    return (np.rint(blended) if values.dtype.kind in "biu" else blended).astype(values.dtype).reshape(values.shape)


def _as_array(source: Any) -> tuple[np.ndarray, bool]:
    """The values, and whether they are a palette's indices. A path is read as a frame, in RGB."""
    if isinstance(source, str | os.PathLike):
        return read_image(source), False
    if isinstance(source, Image.Image):
        return np.asarray(ImageOps.exif_transpose(source)), source.mode == "P"
    refuse_masked(source, "The frame to warp")
    return np.asarray(source), False
