"""Frames in memory: from the arrays and Pillow images that people have, to RGB in a known range."""

import math
from typing import Any

import cv2
import numpy as np
from jaxtyping import Float32, Shaped, UInt8
from PIL import Image, ImageOps

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import check_size

Frame = Shaped[np.ndarray, "height width 3"]
Frames = Shaped[Any, "*batch height width 3"]
"""In NumPy or JAX."""

_OVERSHOOT = 0.35  # Of the range. Cubic and Lanczos resizing ring by less, even at a corner.
_WELL_USED = 0.3  # Of the range.


def rgb(pixels: Shaped[np.ndarray, "height width ..."]) -> Frame:
    pixels = np.atleast_3d(pixels)
    return np.ascontiguousarray(pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., :1].repeat(3, -1))


def scaled(pixels: Any) -> Any:
    """Unsigned integers as float32 in [0, 1], in NumPy or JAX. Floats stay as they are."""
    return pixels / np.float32(np.iinfo(pixels.dtype).max) if pixels.dtype.kind == "u" else pixels


def as_floats(source: Any, name: str, holes: bool = False) -> Float32[np.ndarray, "height width 3"]:
    return scaled(as_pixels(source, name, holes))


def as_pixels(source: Any, name: str = "The frame", holes: bool = False) -> Frame:
    """RGB: uint8 stays as it is, and may be the source itself. Anything else becomes float32 in [0, 1]."""
    if isinstance(source, Image.Image):
        source = ImageOps.exif_transpose(source)
        source = source if source.mode.startswith(("I", "F")) else source.convert("RGB")
    refuse_masked(source, name)
    pixels = np.asarray(source)
    if pixels.ndim not in (2, 3) or pixels.shape[2:] not in ((), (1,), (2,), (3,), (4,)) or not pixels.size:
        raise InputError(
            f"{name} has shape {pixels.shape}, but must be one image with its channels last: "
            "(height, width), (height, width, 3) or (height, width, 4)."
        )
    check_size(name, *pixels.shape[:2])
    pixels = rgb(pixels)
    if pixels.dtype.kind == "u" and pixels.dtype.itemsize <= 2:
        return pixels if pixels.dtype == np.uint8 else scaled(pixels)
    if "float" not in pixels.dtype.name:
        raise InputError(f"{name} is {pixels.dtype}, whose range is unclear. Use uint8, uint16 or floats in [0, 1].")
    pixels = pixels.astype(np.float32)
    check_floats(pixels, name, holes)
    return pixels


def refuse_masked(source: Any, name: str) -> None:
    if isinstance(source, np.ma.MaskedArray) and np.ma.is_masked(source):
        raise InputError(f"{name} is a masked array, whose mask would be ignored. Fill it first, as with .filled(0).")


def check_floats(pixels: np.ndarray, name: str, holes: bool = False) -> None:
    """`holes` allows pixels that are not finite."""
    low, high = _extremes(pixels, name, holes)
    if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
        advice = "Divide by 255, or pass uint8." if 8 < high < 256 * (1 + _OVERSHOOT) else "Scale both frames alike."
        raise InputError(f"{name} holds floats from {low:g} to {high:g}, but floats must lie in [0, 1]. {advice}")


def _extremes(pixels: np.ndarray, name: str, holes: bool) -> tuple[float, float]:
    low, high = float(pixels.min()), float(pixels.max())
    if math.isfinite(low + high):
        return low, high
    if not holes:
        raise InputError(f"{name} holds NaN or infinity. Fill those pixels first, as with numpy.nan_to_num.")
    if not (known := pixels[np.isfinite(pixels)]).size:
        raise InputError(f"{name} holds nothing but NaN, infinity or pixels to ignore.")
    return _extremes(known, name, False)


def with_holes(frame: Frame, ignored: np.ndarray | None) -> Frame:
    """A frame of floats with NaN where it is `ignored`, so that those pixels have no say in its range."""
    if ignored is None or frame.dtype.kind != "f" or frame.shape[:2] != ignored.shape:
        return frame
    return np.where(ignored[..., None], np.float32("nan"), frame)


def in_one_range(
    first: Frame, second: Frame, names: tuple[object, object] = ("A frame",) * 2, holes: bool = False
) -> tuple[Frame, Frame]:
    """A pair as `read_image` gives it, in unsigned integers. Floats of any range are mapped alike in both frames.

    With `holes`, a pair may have pixels that are not finite. It then becomes floats in [0, 1], which keep those.
    """
    if first.dtype.kind == second.dtype.kind == "u":
        return first, second
    frames = scaled(first), scaled(second)
    lows, highs = zip(*map(_extremes, frames, map(str, names), [holes] * 2), strict=True)
    low, high = min(lows), max(highs)
    if low >= 0 and high <= 1 and high - low >= _WELL_USED:
        low, high = 0, 1
    first, second = ((frame.astype(np.float64) - low) / (high - low or 1) for frame in frames)
    if np.isfinite(first).all() and np.isfinite(second).all():
        return np.rint(first * 65535).astype(np.uint16), np.rint(second * 65535).astype(np.uint16)
    return first.astype(np.float32), second.astype(np.float32)


def to_uint8(frame: np.ndarray) -> UInt8[np.ndarray, "..."]:
    """From uint8, uint16 or floats in [0, 1]."""
    if frame.dtype == np.uint8:
        return frame
    return (
        cv2.convertScaleAbs(frame, alpha=1 / 257)
        if frame.dtype == np.uint16
        else cv2.convertScaleAbs(np.maximum(frame, 0), alpha=255)
    )
