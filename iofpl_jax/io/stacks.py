"""Picture files of several frames: TIFF stacks, and animated PNG, WebP, GIF and AVIF."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from PIL import Image

from iofpl_jax.errors import InputError
from iofpl_jax.io import tiff
from iofpl_jax.io.files import opened
from iofpl_jax.io.images import Frame, decoding, is_animated, pixels_of, read_image
from iofpl_jax.io.pixels import rgb

_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".png", ".apng", ".webp", ".gif", ".avif")


def page_count(path: Path) -> int:
    """A file that is no picture counts as one frame, so that reading that frame reports it."""
    if path.suffix.lower() not in _SUFFIXES or not path.is_file() or path.stat().st_size < 16:
        return 1
    with opened(path) as stream:
        if _is_tiff(stream):
            file = tiff.Tiff(path, stream)
            file.check_one_sequence()
            return len(file.pages)
        try:
            with decoding(path):
                image = Image.open(stream)
        except InputError:
            return 1
        with decoding(path):
            return getattr(image, "n_frames", 1) if is_animated(image) else 1


def pages(path: Path, count: int) -> Iterator[Frame]:
    """One at a time, each as `read_image` would give it."""
    if count == 1:
        yield read_image(path)
        return
    with opened(path) as stream:
        if _is_tiff(stream):
            file = tiff.Tiff(path, stream)
            yield from (rgb(file.read(number)) for number in range(count))
            return
        with decoding(path):
            image = Image.open(stream)
        for number in range(count):
            with decoding(path):
                image.seek(number)
                frame = pixels_of(path, image)
            yield frame


def _is_tiff(stream: BinaryIO) -> bool:
    start = stream.read(4)
    stream.seek(0)
    return start in tiff.SIGNATURES
