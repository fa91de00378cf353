"""TIFF, through tifffile. That is imported on use, since other frames need not wait for it."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Shaped
from PIL import Image

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_size
from iofpl_jax.io.orientation import upright
from iofpl_jax.io.pixels import scaled

_log = logging.getLogger(__name__)

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_AXES = {"C": "channels", "Z": "slices", "T": "frames", "R": "tiles", "M": "mosaic tiles"}
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)  # tifffile gives these as RGB.
_MOST_SAMPLES = 8


class Tiff:
    """An open file's full-size pages."""

    def __init__(self, path: PathLike, stream: BinaryIO) -> None:
        import tifffile

        self._path, self._stream = path, stream
        with self._decoding():
            self._file: Any = tifffile.TiffFile(stream, _multifile=False)
            self.pages = [index for index, page in enumerate(self._file.pages) if _is_full_size(page)]
            self.pages = self.pages or [0]  # A thumbnail, and nothing else.

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        """tifffile logs much damage instead of raising it. Only a broken chain of pages would lose any unseen."""
        thread, complaints, logger = threading.get_ident(), [], logging.getLogger("tifffile")

        def collect(record: logging.LogRecord) -> bool:
            if record.thread == thread and record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
                complaints.append(record.getMessage().partition("> ")[2])
            return record.thread != thread

        logger.addFilter(collect)
        try:
            yield
            if complaints:
                raise ValueError(complaints[0])
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each codec has its own types.
            raise InputError(f"{self._path} is truncated or damaged ({error}). Download or write it again.") from error
        finally:
            logger.removeFilter(collect)

    def check_one_sequence(self) -> None:
        """Refuses a file whose pages do not simply follow each other in time."""
        with self._decoding():
            series = [each for each in self._file.series if _is_full_size(each)]
            axes = [*map(_page_axes, series)]
            whole = not any(each.is_truncated for each in series)
        count = len(self.pages)
        if not whole and (claimed := math.prod(size for _, size in axes[0])) > count:
            raise InputError(
                f"{self._path} lists only {count} of its {claimed} pages. Save it as BigTIFF, or a folder."
            )
        for sizes in axes if count > 1 else ():
            if len(sizes) > 1 or any(axis == "C" for axis, _ in sizes):
                named = (f"{size} {_AXES.get(axis, 'steps of an unnamed axis')}" for axis, size in reversed(sizes))
                raise InputError(
                    f"{self._path} interleaves {' and '.join(named)}. Save one channel and slice as a stack of its "
                    "own, or each double frame as a file in one folder."
                )
        if len(series) > 1 and self._file.is_ome and count > 1:
            raise InputError(f"{self._path} holds {len(series)} positions or series. Save each as a stack of its own.")
        if len(series) > 1 and any(axes):
            _log.warning("%s holds %d series, and their pages are taken as one clip.", self._path, len(series))

    def read(self, number: int) -> Shaped[np.ndarray, "height width channels"]:
        """A page, upright. What 16 unsigned bits cannot hold is float32: floats as stored, integers over 65,535."""
        with self._decoding():
            page = self._file.pages[self.pages[number]].aspage()
            check_size(self._path, page.imagelength, page.imagewidth)
            if (
                page.imagedepth > 1
                or page.samplesperpixel > _MOST_SAMPLES
                or page.dtype is None
                or page.dtype.kind == "c"
            ):
                raise InputError(f"{self._path} holds {page.dtype} of shape {page.shape}, which is not a picture.")
            kind = _RGB if page.photometric == _YCBCR and page.compression in _JPEG else page.photometric
            if kind not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE):
                return self._by_pillow(self.pages[number])
            planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, height, width, interleaved samples)
            pixels = np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:3], -1)
            colours = _colours(self._path, pixels, page, kind)
            if "GDAL_NODATA" in page.tags and (missing := (pixels == page.nodata).all(-1, keepdims=True)).any():
                colours = np.where(missing, np.float32("nan"), scaled(colours))
            return upright(colours, page.tags.valueof("Orientation", 1))

    def _by_pillow(self, index: int) -> Shaped[np.ndarray, "height width 3"]:
        """It knows the rarer colour spaces, such as CMYK, and turns a page upright itself."""
        self._stream.seek(0)
        image = Image.open(self._stream)
        image.seek(index)
        return np.array(image.convert("RGB"))


def _is_full_size(page: Any) -> bool:
    return not page.keyframe.is_reduced


def _page_axes(series: Any) -> list[tuple[str, int]]:
    """The axes along which its pages differ, by tifffile's letters."""
    axes = zip(series.axes, series.shape, strict=True)
    return [(axis, size) for axis, size in axes if axis not in "YXS" and size > 1]


def _colours(path: PathLike, pixels: np.ndarray, page: Any, kind: int) -> np.ndarray:
    if kind == _PALETTE:
        return (page.colormap.T >> 8).astype(np.uint8)[pixels[..., 0].astype(np.intp)]
    if kind != _RGB and pixels.shape[-1] > 2 and not any(page.extrasamples):
        if pixels.shape[-1] > 4:
            raise InputError(f"{path} holds {pixels.shape[-1]} channels. Save one, or three as RGB.")
    elif kind != _RGB:
        pixels = pixels[..., :1]
    if page.bitspersample in (1, 2, 4):
        pixels = pixels.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    if pixels.dtype.kind == "f":
        pixels = pixels.astype(np.float32)
    elif pixels.dtype not in (np.uint8, np.uint16):
        fits = pixels.min() >= 0 and pixels.max() <= 65535
        pixels = pixels.astype(np.uint16) if fits else (pixels / 65535).astype(np.float32)
    if kind == _WHITE_IS_ZERO:
        return 1 - pixels if pixels.dtype == np.float32 else ~pixels
    return pixels
