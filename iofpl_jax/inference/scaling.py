"""Pairs of frames as people have them, read and scaled for the network."""

import itertools
import os
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.inference import memory
from iofpl_jax.inference.fitting import Size
from iofpl_jax.inference.masks import smoothly_filled
from iofpl_jax.io.exposure import exposure_of
from iofpl_jax.io.flow import Mask
from iofpl_jax.io.images import check_same_size, read_image
from iofpl_jax.io.pixels import Frame, as_floats, as_pixels, in_one_range, scaled, with_holes


class Sources(NamedTuple):
    first: Any
    second: Any
    follows: bool = False
    """Whether `first` is the second frame of the pair before."""
    names: tuple[str, str] = ("frame1", "frame2")


class ScaledPair(NamedTuple):
    """Scaled down, if that was asked for, from `full_size`. A frame that two pairs share is one array.

    Frames are float32 in [0, 1], or uint8 if that loses nothing: results keep their frames.
    """

    first: Frame
    second: Frame
    full_size: Size
    follows: bool = False
    ignored: Mask | None = None
    """At the full size: the pixels of a mask, and those that either frame lacks."""
    is_context: bool = False
    """It is there for the next pair's sake, and may get no result."""


def read_pairs(
    sources: Iterable[Sources | tuple[Any, Any]], max_side: int | None, ignored: Mask | None = None
) -> Generator[ScaledPair, None, None]:
    """The `ignored` pixels are painted over first, so that they have no say in the exposure either."""
    if max_side is not None and max_side < 1:
        raise InputError(f"max_side must be at least 1, but is {max_side}.")

    def shrunk(source: Any, name: str) -> tuple[Frame, Frame, Mask | None]:
        frame, hidden = as_pixels(source, name, holes=True), ignored
        if hidden is not None:
            check_same_size(hidden, frame, "The mask", name)
        if frame.dtype != np.uint8 and not np.isfinite(frame).all():
            holes = ~np.isfinite(frame).all(-1)
            frame, hidden = np.nan_to_num(frame, posinf=0, neginf=0), holes if hidden is None else holes | hidden
        if hidden is not None and not hidden.all():
            frame = smoothly_filled(scaled(frame), hidden)
        if (shrink := (max_side or np.inf) / max(frame.shape[:2])) >= 1:
            return frame.copy() if frame.dtype == np.uint8 else frame, frame, hidden
        size = [max(1, round(side * shrink)) for side in frame.shape[1::-1]]
        return cv2.resize(scaled(frame), size, interpolation=cv2.INTER_AREA), frame, hidden

    read, prepare = map(_once_in_a_row, (_read, shrunk))
    with memory.advice(None):
        for *pair, follows, usual in itertools.starmap(Sources, sources):
            names = [str(x) if isinstance(x, str | os.PathLike) else name for x, name in zip(pair, usual, strict=True)]
            stored = [*map(read, pair, names)]
            is_file = [frame is not source for frame, source in zip(stored, pair, strict=True)]
            if any(is_file[n] and stored[n].dtype.kind == "f" for n in (0, 1)):  # A file's floats may have any range.
                floats = (stored[n] if is_file[n] else as_floats(stored[n], names[n], holes=True) for n in (0, 1))
                first, second = (with_holes(frame, ignored) for frame in floats)
                stored = [*in_one_range(first, second, (names[0], names[1]), holes=True)]
            frames, wholes, masks = zip(*map(prepare, stored, names), strict=True)
            check_same_size(*wholes, *names)
            hidden = np.any(masks, 0) if (masks := tuple(each for each in masks if each is not None)) else None
            if hidden is not None and hidden.all():
                raise InputError(f"{names[0]} and {names[1]} share no pixel that has data and is not masked.")
            if (exposure := exposure_of(*wholes)).gain > 1:  # Otherwise two pairs share a frame, and its encoding.
                frames = tuple(map(exposure.applied, frames))
            yield ScaledPair(frames[0], frames[1], wholes[0].shape[:2], follows, hidden)


def _read(source: Any, _name: str) -> Any:
    return read_image(source) if isinstance(source, str | os.PathLike) else source


def _once_in_a_row(function: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """One pair's second frame is often the next one's first."""
    latest: list[Any] = []

    def remembering(source: Any, name: str) -> Any:
        if not latest or latest[0] is not source:
            latest[:] = source, function(source, name)
        return latest[1]

    return remembering
