"""Turning and mirroring stored pixels, so that they are as a viewer shows them."""

import numpy as np
from jaxtyping import Shaped

Pixels = Shaped[np.ndarray, "height width ..."]
Turned = Shaped[np.ndarray, "rows columns ..."]

# By EXIF's and TIFF's orientation: whether to swap the axes, and then the steps down and across.
_EXIF = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def upright(pixels: Pixels, orientation: int) -> Turned:
    return _turned(pixels, *_EXIF.get(orientation, (False, 1, 1)))


def displayed(pixels: Pixels, a: int, b: int, c: int, d: int) -> Turned:
    """By a video's display matrix, which shows (x, y) at (a x + c y, b x + d y), to the nearest quarter turn."""
    swapped = abs(b) + abs(c) > abs(a) + abs(d)
    down, across = (b, c) if swapped else (d, a)
    return _turned(pixels, swapped, -1 if down < 0 else 1, -1 if across < 0 else 1)


def _turned(pixels: Pixels, swapped: bool, down: int, across: int) -> Turned:
    return np.ascontiguousarray((pixels.swapaxes(0, 1) if swapped else pixels)[::down, ::across])
