"""Picture files, read in one form: RGB, upright, without alpha."""

import contextlib
import io
import logging
import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from jaxtyping import Shaped
from PIL import ExifTags, Image, ImageOps

from iofpl_jax.errors import InputError, import_extra
from iofpl_jax.io import netpbm, png, tiff
from iofpl_jax.io.files import MAX_PIXELS, PathLike, check_size, opened, write_bytes
from iofpl_jax.io.orientation import upright
from iofpl_jax.io.pixels import Frame, as_floats, as_pixels, rgb, to_uint8

_log = logging.getLogger(__name__)

_FILTERS_LOCK = threading.Lock()  # Two threads inside `catch_warnings` could leave its filter in place.
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".pnm", ".bmp", ".tif", ".tiff", ".webp")
"""Those that can be written too."""
FRAME_SUFFIXES = (
    *IMAGE_SUFFIXES,
    *".jfif .jpe .jif .gif .apng .avif .heic .heif .hif .jp2 .j2k .pbm .dib .tga .pcx .qoi .mpo .btf .tf8".split(),  # noqa: SIM905
)


def read_image(path: PathLike) -> Frame:
    """Read a frame as (H, W, 3) RGB: uint16 for deep PNG, PPM, TIFF and HEIC, else uint8.

    A TIFF of floats gives them as float32. So does one of integers outside 0 to 65,535, divided by 65,535,
    and one that declares some pixels as without data, which are NaN.

    Args:
        path: a picture in any common format.

    >>> read_image("a.png").shape
    (32, 48, 3)
    """
    with opened(path) as stream:
        if stream.read(4) in tiff.SIGNATURES:
            stream.seek(0)
            file = tiff.Tiff(path, stream)
            frame, has_more = rgb(file.read(0)), len(file.pages) > 1
        else:
            stream.seek(0)
            frame, has_more = _decode(path, stream.read())
    if has_more:
        _log.warning("%s has several pages, and only the first is read. `iofpl predict` takes it as a clip.", path)
    return frame


def read_alpha(path: PathLike) -> Shaped[np.ndarray, "height width"] | None:
    """The opacity of a picture that `read_image` takes, if it has any."""
    with opened(path) as stream, contextlib.suppress(InputError), decoding(path):
        if (stored := Image.open(stream)).has_transparency_data:
            return np.array(ImageOps.exif_transpose(stored).convert("RGBA"))[..., 3]
    return None


def is_picture(path: PathLike) -> bool:
    """Whether it is a still picture by its content, whatever its name."""
    with opened(path) as stream, contextlib.suppress(InputError), decoding(path):
        stored = Image.open(stream)
        return stored.format not in ("MPEG", "FLI") and not is_animated(stored)
    return False


def _decode(path: PathLike, content: bytes) -> tuple[Frame, bool]:
    """The first picture, and whether there are more."""
    if header := netpbm.HEADER.match(content):
        return rgb(netpbm.decode(path, content, header)), False
    if content[4:8] == b"ftyp" and content[8:12] in _HEIC_BRANDS and b"avif" not in content[:64]:
        return _decode_heic(path, content), False
    if content.startswith(png.SIGNATURE) and png.bit_depth(path, content) == 16:
        return upright(rgb(png.decode(path, content)), _png_orientation(path, content)), b"acTL" in content[:128]
    with decoding(path), Image.open(io.BytesIO(content)) as stored:
        return pixels_of(path, stored), is_animated(stored)


def _png_orientation(path: PathLike, content: bytes) -> int:
    if not any(mark in content for mark in (b"eXIf", b"profile type exif", b"tiff:Orientation")):
        return 1  # To look, Pillow would decode the picture once more.
    with decoding(path), Image.open(io.BytesIO(content)) as stored:
        return stored.getexif().get(ExifTags.Base.Orientation, 1)


def _decode_heic(path: PathLike, content: bytes) -> Frame:
    heif = import_extra("pillow_heif", "heic", f"Reading {path}")
    with decoding(path):
        picture = heif.open_heif(io.BytesIO(content), convert_hdr_to_8bit=False)  # It comes upright.
        check_size(path, *picture.size[::-1])
        return rgb(np.array(picture)[:, : picture.size[0]])


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Silences Pillow's warnings, and words its errors."""
    try:
        with _FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} claims a size over the limit of {MAX_PIXELS:,} pixels.") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{path} is truncated or not an image. Use {', '.join(IMAGE_SUFFIXES)}.") from error
    except Exception as error:  # Each format's plug-in has its own ways to fail.
        raise InputError(f"{path} is truncated or damaged ({error}). Download or write it again.") from error


def is_animated(stored: Image.Image) -> bool:
    return stored.format != "MPO" and getattr(stored, "is_animated", False)  # A JPEG's others are previews and depth.


def pixels_of(path: PathLike, stored: Image.Image) -> Frame:
    """The current page of an open file."""
    check_size(path, stored.height, stored.width)
    image = ImageOps.exif_transpose(stored)
    if not image.mode.startswith(("I", "F")):
        return np.array(image.convert("RGB"))
    pixels = np.array(image)
    if image.mode != "F" and pixels.min() >= 0 and pixels.max() <= 65535:
        return rgb(pixels.astype(np.uint16))
    return rgb((pixels if image.mode == "F" else pixels / 65535).astype(np.float32))


def check_same_size(first: np.ndarray, second: np.ndarray, first_name: object, second_name: object) -> None:
    if first.shape[:2] != second.shape[:2]:
        raise InputError(
            f"{first_name} is {first.shape[1]}×{first.shape[0]}, but {second_name} is "
            f"{second.shape[1]}×{second.shape[0]}. They must have the same size."
        )


def write_image(path: PathLike, image: Any) -> None:
    """Write an 8-bit picture.

    Args:
        path: its extension names the format.
        image: (H, W) or (H, W, 3), as uint8, uint16 or floats in [0, 1].

    >>> write_image("grey.jpg", np.full((4, 6, 3), 0.5))
    """
    if (suffix := Path(path).suffix.lower()) not in IMAGE_SUFFIXES:
        raise InputError(f"{path} does not name a picture format. Use one of: {', '.join(IMAGE_SUFFIXES)}.")
    write_bytes(path, _encoded(path, as_picture(image, "The picture"), suffix))


def _encoded(path: PathLike, pixels: np.ndarray, suffix: str) -> bytes:
    if suffix == ".png":  # Nine times as fast as Pillow.
        return cv2.imencode(suffix, cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR))[1].tobytes()
    picture, content = Image.fromarray(pixels), io.BytesIO()
    try:  # Given a file, Pillow does not notice a write that was cut short.
        picture.save(content, Image.registered_extensions()[suffix], **{"quality": 92} if suffix[1] in "jw" else {})
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {error}. Try .png.") from error
    return content.getvalue()


def as_picture(source: Any, name: str = "The frame") -> Shaped[np.ndarray, "height width 3"]:
    """As `as_frame`, in uint8. It may be the source itself."""
    return to_uint8(as_pixels(read_image(source) if isinstance(source, str | os.PathLike) else source, name))


def as_frame(source: Any, name: str = "The frame") -> Shaped[np.ndarray, "height width 3"]:
    """Float32 RGB in [0, 1] from a path, a Pillow image, or an array of uint8, uint16 or floats in [0, 1]."""
    return as_floats(read_image(source) if isinstance(source, str | os.PathLike) else source, name)
