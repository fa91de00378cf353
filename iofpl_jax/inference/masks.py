"""Pixels to ignore. A blank there would be a still thing with sharp edges, and would hold back the flow around it."""

import os
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from jaxtyping import Float32

from iofpl_jax.data.sample import Flow
from iofpl_jax.errors import InputError
from iofpl_jax.io.flow import Mask
from iofpl_jax.io.images import read_alpha, read_image

Values = Float32[np.ndarray, "height width channels"]

_MOST_LABELS = 64
_LOSSY = (".jpg", ".jpeg", ".jfif", ".webp", ".heic", ".avif")


def read_mask(source: Any) -> Mask | None:
    """True where a picture or an array is marked. None if nothing is to be ignored.

    On a transparent layer, whatever is painted is marked. Otherwise each label but the lowest is, or among shades of
    grey, as JPEG makes them, whatever is over half the brightest.
    """
    if source is None:
        return None
    is_file = isinstance(source, str | os.PathLike)
    name = f"The mask {source}" if is_file else "The mask"
    values = read_image(source) if is_file else np.asarray(source)
    if values.shape[2:] not in ((), (1,), (2,), (3,), (4,)) or values.ndim < 2 or values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a picture or a (height, width) array, but is {values.dtype} {values.shape}.")
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} is empty or holds NaN. Give true, or white, for the pixels to ignore.")
    has_alpha = values.shape[2:] in ((2,), (4,))
    alpha = read_alpha(source) if is_file else values[..., -1] if has_alpha else None
    values = np.atleast_3d(values)[..., : -1 if has_alpha else 3].max(-1)
    levels = np.unique([values.min(), values.max()] if values.dtype == bool else values)
    is_lossy = is_file and Path(source).suffix.lower() in _LOSSY
    if alpha is not None and alpha.min() == 0 < alpha.max():
        ignored = alpha > 0
    elif 1 < len(levels) <= _MOST_LABELS and not is_lossy and (levels.astype(float) % 1 == 0).all():
        ignored = values > levels[0]
    else:
        ignored = values > max(levels[-1] / 2, 0)
    if ignored.all():
        raise InputError(f"{name} hides every pixel. White, or true, marks those to ignore.")
    return ignored if ignored.any() else None


def painted(values: Values, ignored: Mask, paint: Values) -> Values:
    """A copy with `paint` in the ignored pixels. `np.where` is slow along so short a last axis."""
    return cv2.copyTo(paint, ignored.view(np.uint8), values.copy())


def smoothly_filled(values: Values, ignored: Mask) -> Values:
    """The ignored pixels get a blur of the others, the wider the further they lie from them."""
    known = (~ignored).view(np.uint8)
    coarser = _filled(cv2.pyrDown(weighted := cv2.copyTo(values, known)), cv2.pyrDown(known.astype(np.float32)))
    return cv2.copyTo(cv2.pyrUp(coarser, dstsize=known.shape[::-1]), ignored.view(np.uint8), weighted)


def _filled(weighted: Values, weights: Float32[np.ndarray, "height width"]) -> Values:
    if weights.size == 1:
        return weighted / weights
    coarser = _filled(cv2.pyrDown(weighted), cv2.pyrDown(weights))
    missing = cv2.merge([1 - weights] * weighted.shape[2])
    return weighted + missing * cv2.pyrUp(coarser, dstsize=weights.shape[::-1])


def filled_by_motion(first: Values, second: Values, flow: Flow, ignored: Mask) -> tuple[Values, Values]:
    """The ignored pixels of each frame get what the other frame shows of them, if they move as their surroundings."""
    if ignored.shape != first.shape[:2]:
        ignored = cv2.resize(np.float32(ignored), first.shape[1::-1], interpolation=cv2.INTER_AREA) > 0.5
    if ignored.all() or not ignored.any():
        return first, second
    left, top, width, height = cv2.boundingRect(ignored.view(np.uint8))
    box = np.s_[top : top + height, left : left + width]
    (u, v), (y, x) = cv2.split(smoothly_filled(flow, ignored)[box]), np.ogrid[box]
    x, y = x.astype(np.float32), y.astype(np.float32)

    def filled(frame: Values, other: Values, sign: int) -> Values:
        moved = cv2.remap(other, x + sign * u, y + sign * v, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        frame = frame.copy()
        frame[box] = painted(frame[box], ignored[box], moved.clip(0, 1))
        return frame

    return filled(first, second, 1), filled(second, first, -1)
