"""Image files of several frames: TIFF stacks, and animated PNG and WebP."""

import re
from collections.abc import Iterator
from pathlib import Path

from PIL import Image, ImageSequence

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import opened
from iofpl_jax.io.images import Frame, decoding, is_page, pixels_of

_SUFFIXES = (".tif", ".tiff", ".png", ".webp")
_DESCRIPTION = 270  # A TIFF tag.
_OME_AXES = {"C": "channels", "Z": "slices", "T": "frames"}


def page_count(path: Path) -> int:
    """A file that cannot be opened counts as one frame, so that reading that frame reports it."""
    if path.suffix.lower() not in _SUFFIXES:
        return 1
    try:
        with decoding(path):
            image = Image.open(path)
    except InputError:
        return 1
    with decoding(path), image:
        if image.format != "TIFF":
            return getattr(image, "n_frames", 1)
        sizes = _axes(str(image.getexif().get(_DESCRIPTION, "")), len(image.getbands()))
        count = sum(map(is_page, ImageSequence.Iterator(image)))
    _check_axes(path, sizes, count)
    return max(count, 1)


def _axes(description: str, bands: int) -> dict[str, int]:
    """From the description that ImageJ, OME or tifffile wrote, in ImageJ's words."""
    sizes = {axis: int(size) for axis, size in re.findall(r"^(images|channels|slices|frames)=(\d+)", description, re.M)}
    for letter, size in re.findall(r'\bSize([CZT])="(\d+)"', description):
        sizes[_OME_AXES[letter]] = int(size) // (bands if letter == "C" else 1)
    if shaped := re.search(r'"shape": \[([\d, ]+)\].*"axes": "(\w*)YX', description):
        named = zip(shaped[2], shaped[1].split(","), strict=False)
        sizes |= {_OME_AXES[letter]: int(size) for letter, size in named if letter in _OME_AXES}
    return sizes


def _check_axes(path: Path, sizes: dict[str, int], count: int) -> None:
    axes = [f"{size} {axis}" for axis, size in sizes.items() if axis != "images" and size > 1]
    if count > 1 and (len(axes) > 1 or sizes.get("channels", 1) > 1):
        raise InputError(f"{path} interleaves {' and '.join(axes)}. Save one channel and slice as a stack of its own.")
    if sizes.get("images", 0) > count * sizes.get("channels", 1):
        raise InputError(
            f"{path} lists only {count} of its {sizes['images']} pages. Save it as BigTIFF, or as a folder."
        )


def pages(path: Path) -> Iterator[Frame]:
    """One at a time."""
    with opened(path) as stream:  # Given a path, Pillow maps the file, and then scrambles turned pages.
        with decoding(path):
            image = Image.open(stream)
        sequence = enumerate(ImageSequence.Iterator(image))
        while True:
            with decoding(path):
                index = next((index for index, page in sequence if is_page(page)), None)
                if index is None:
                    return
                frame = pixels_of(path, image)
            yield frame
