"""Image files of several frames: TIFF stacks, and animated PNG and WebP."""

import re
from collections.abc import Iterator
from pathlib import Path

from PIL import Image, ImageSequence

from iofpl_jax.errors import InputError
from iofpl_jax.io.images import Frame, decoding, is_page, pixels_of

_SUFFIXES = (".tif", ".tiff", ".png", ".webp")
_DESCRIPTION = 270  # A TIFF tag.


def page_count(path: Path) -> int:
    """A file that cannot be read counts as one frame, so that reading that frame reports it."""
    if path.suffix.lower() not in _SUFFIXES:
        return 1
    try:
        with decoding(path), Image.open(path) as image:
            if image.format != "TIFF":
                return getattr(image, "n_frames", 1)
            description = str(image.getexif().get(_DESCRIPTION, ""))
            count = sum(map(is_page, ImageSequence.Iterator(image)))
    except InputError:
        return 1
    _check_imagej_axes(path, description, count)
    return max(count, 1)


def _check_imagej_axes(path: Path, description: str, count: int) -> None:
    sizes = {axis: int(size) for axis, size in re.findall(r"^(images|channels|slices|frames)=(\d+)", description, re.M)}
    axes = [f"{size} {axis}" for axis, size in sizes.items() if axis != "images" and size > 1]
    if count > 1 and (len(axes) > 1 or sizes.get("channels", 1) > 1):
        raise InputError(f"{path} interleaves {' and '.join(axes)}. Save one channel and slice as a stack of its own.")
    if sizes.get("images", 0) > count * sizes.get("channels", 1):
        raise InputError(
            f"{path} lists only {count} of its {sizes['images']} pages. Save it as BigTIFF, or as a folder."
        )


def pages(path: Path) -> Iterator[Frame]:
    """One at a time."""
    with decoding(path):
        image = Image.open(path)
    with image:
        sequence = enumerate(ImageSequence.Iterator(image))
        while True:
            with decoding(path):
                index = next((index for index, page in sequence if is_page(page)), None)
                if index is None:
                    return
                frame = pixels_of(path, image)
            yield frame
