"""Frames as people have them, brought to one form: RGB, upright, without alpha."""

import contextlib
import io
import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from jaxtyping import Float32, UInt, UInt8
from PIL import Image, ImageOps, ImageSequence

from iofpl_jax.errors import InputError
from iofpl_jax.io import png
from iofpl_jax.io.files import MAX_PIXELS, PathLike, check_size, local_path, opened, replacing, visible_entries

Frame = UInt[np.ndarray, "height width 3"]

_log = logging.getLogger(__name__)

_SUBFILE_TYPE, _BITS_PER_SAMPLE, _PLANAR = 254, 258, 284  # TIFF tags.
_OVERSHOOT = 0.35  # Of the range. Cubic and Lanczos resizing ring by less, even at a corner.
_FILTERS_LOCK = threading.Lock()  # Two threads inside `catch_warnings` could leave its filter in place.
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".pnm", ".bmp", ".tif", ".tiff", ".webp")

_GAP = rb"(?:\s|#[^\n]*\n)+"
_NETPBM_HEADER = re.compile(rb"P([56])" + _GAP + rb"(\d+)" + _GAP + rb"(\d+)" + _GAP + rb"(\d+)\s")


def read_image(path: PathLike) -> Frame:
    """Read a frame as (H, W, 3) RGB: uint16 for 16-bit PNG, PPM and TIFF, else uint8."""
    with opened(path) as stream:
        content = stream.read()
    if header := _NETPBM_HEADER.match(content):
        return _rgb(_decode_netpbm(path, content, header))
    if content.startswith(png.SIGNATURE) and png.bit_depth(path, content) == 16:
        return _rgb(png.decode(path, content))
    with decoding(path), Image.open(io.BytesIO(content)) as stored:
        remaining = filter(is_page, ImageSequence.Iterator(stored))
        frame = pixels_of(path, next(remaining, stored))
        # A JPEG's further pictures are previews and depth maps.
        if stored.format != "MPO" and next(remaining, None):
            _log.warning("%s has several pages, and only the first is read. `iofpl predict` takes it as a clip.", path)
    return frame


def _decode_netpbm(path: PathLike, content: bytes, header: re.Match[bytes]) -> np.ndarray:
    kind, width, height, largest = map(int, header.groups())
    check_size(path, height, width)
    if not 0 < largest < 65536:
        raise InputError(f"{path} is damaged: its header gives {largest} as the largest value.")
    stored, dtype = (">u2", np.uint16) if largest > 255 else ("u1", np.uint8)
    count, start = height * width * (3 if kind == 6 else 1), header.end()
    surplus = len(content) - start - count * np.dtype(stored).itemsize
    if surplus < 0:
        raise InputError(f"{path} is truncated: {-surplus:,} bytes are missing. Download or write it again.")
    # The header should end in one whitespace byte, but some writers put CRLF or " \n" there.
    if content[start - 1] != ord("\n") and content[start : start + surplus].strip(b" \t\r") == b"\n":
        start += surplus
    pixels = np.frombuffer(content, stored, count, start).reshape(height, width, -1)
    full = np.iinfo(dtype).max
    return (pixels if largest == full else np.rint(np.minimum(pixels, largest) * (full / largest))).astype(dtype)


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Silences Pillow's warnings, and words its errors."""
    try:
        with _FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} claims a size over the limit of {MAX_PIXELS:,} pixels.") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{path} is truncated or not an image. Use {', '.join(IMAGE_SUFFIXES)}.") from error
    except (OSError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Download or write it again.") from error


def is_page(image: Image.Image) -> bool:
    """As opposed to a TIFF's thumbnail."""
    return not getattr(image, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & 1


def pixels_of(path: PathLike, stored: Image.Image) -> Frame:
    """The current page of an open file."""
    check_size(path, stored.height, stored.width)
    tags = getattr(stored, "tag_v2", {})
    if stored.mode in ("RGB", "RGBA") and 16 in tags.get(_BITS_PER_SAMPLE, ()):
        if tags.get(_PLANAR) == 2:
            raise InputError(f"{path} keeps its 16-bit colours in separate planes. Save it interleaved, or as PNG.")
        # Pillow would keep the upper eight bits alone.
        found, deep = cv2.imreadmulti(str(local_path(path)), stored.tell(), 1, flags=cv2.IMREAD_UNCHANGED)
        if found:
            return _rgb(deep[0][..., 2::-1])
    image = ImageOps.exif_transpose(stored)
    if image.mode == "F":
        raise InputError(f"{path} holds floats of unknown range. Save it with 8 or 16 bits.")
    if not image.mode.startswith("I"):
        return np.array(image.convert("RGB"))
    pixels = np.array(image)
    if pixels.min() < 0 or pixels.max() > 65535:
        raise InputError(f"{path} holds 32-bit integers of unknown range. Save it with 8 or 16 bits.")
    return _rgb(pixels.astype(np.uint16))


def _rgb(pixels: np.ndarray) -> np.ndarray:
    pixels = np.atleast_3d(pixels)
    return np.ascontiguousarray(pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., :1].repeat(3, -1))


def as_frame(source: Any, name: str = "The frame") -> Float32[np.ndarray, "height width 3"]:
    """RGB in [0, 1] from a path, a Pillow image, or an array of uint8, uint16 or floats in [0, 1]."""
    if isinstance(source, str | os.PathLike):
        source = read_image(source)
    elif isinstance(source, Image.Image) and not source.mode.startswith(("I", "F")):
        source = ImageOps.exif_transpose(source).convert("RGB")
    pixels = np.asarray(source)
    if pixels.ndim not in (2, 3) or pixels.shape[2:] not in ((), (1,), (2,), (3,), (4,)) or not pixels.size:
        raise InputError(
            f"{name} has shape {pixels.shape}, but must be one image with its channels last: "
            "(height, width), (height, width, 3) or (height, width, 4)."
        )
    check_size(name, *pixels.shape[:2])
    pixels = _rgb(pixels)
    if pixels.dtype.kind == "u" and pixels.dtype.itemsize <= 2:
        return np.divide(pixels, np.iinfo(pixels.dtype).max, dtype=np.float32)
    if "float" not in pixels.dtype.name:
        raise InputError(f"{name} is {pixels.dtype}, whose range is unclear. Use uint8, uint16 or floats in [0, 1].")
    pixels = pixels.astype(np.float32)
    low, high = pixels.min(), pixels.max()
    if not (low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT):
        advice = "Divide by 255, or pass uint8." if 8 < high < 256 * (1 + _OVERSHOOT) else "Scale both frames alike."
        raise InputError(f"{name} holds floats from {low:g} to {high:g}, but floats must lie in [0, 1]. {advice}")
    return pixels


def to_uint8(frame: np.ndarray) -> UInt8[np.ndarray, "..."]:
    """From uint8, uint16 or floats in [0, 1]."""
    if frame.dtype == np.uint8:
        return frame
    return (
        cv2.convertScaleAbs(frame, alpha=1 / 257)
        if frame.dtype == np.uint16
        else cv2.convertScaleAbs(np.maximum(frame, 0), alpha=255)
    )


def check_same_size(first: np.ndarray, second: np.ndarray, first_name: object, second_name: object) -> None:
    if first.shape[:2] != second.shape[:2]:
        raise InputError(
            f"{first_name} is {first.shape[1]}×{first.shape[0]}, but {second_name} is "
            f"{second.shape[1]}×{second.shape[0]}. They must have the same size."
        )


def write_image(path: PathLike, image: Any) -> None:
    """Write an 8-bit picture in the format that the extension names."""
    if Path(path).suffix.lower() not in IMAGE_SUFFIXES:
        raise InputError(f"{path} does not name a picture format. Use one of: {', '.join(IMAGE_SUFFIXES)}.")
    with replacing(path) as temporary:
        Image.fromarray(to_uint8(as_frame(image, "The picture"))).save(temporary, quality=92)


def frames_in(folder: Path) -> list[Path]:
    """A folder's images in natural order."""
    return [entry for entry in visible_entries(folder) if entry.suffix.lower() in IMAGE_SUFFIXES and entry.is_file()]
