"""Frames from a list, an array or an iterator, as a clip."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.io.images import Frame, check_same_size
from iofpl_jax.io.paths import local_path
from iofpl_jax.io.pixels import as_floats, rgb

_SOURCE = "The source"


def clip_of(frames: Any, pairing: Pairing) -> Clip:
    if not isinstance(frames, Iterable):
        raise InputError(f"A stream needs a path or an iterable of frames, but got {type(frames).__name__}.")
    shape = getattr(frames, "shape", None)
    if shape is not None and (len(shape) < 3 or (len(shape) == 3 and shape[-1] in (3, 4))):
        raise InputError(f"{_SOURCE} has shape {shape}, like one frame, but must be (frames, height, width, ...).")
    starts = pairing.starts(len(frames), _SOURCE) if shape or isinstance(frames, Sequence) else ()  # type: ignore[arg-type]

    def counted() -> Iterator[Any]:
        count = 0
        for count, frame in enumerate(frames, start=1):
            yield _own(frame, f"Frame {count - 1}")
        pairing.starts(count, _SOURCE)

    def pairs() -> Iterator[FramePair]:
        for position, (first, second) in enumerate(pairing.pairs(counted())):
            start = position * pairing.stride
            if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
                check_same_size(first, second, f"Frame {start}", f"frame {start + pairing.gap}")
            yield FramePair(position, str(start), first, second)

    return Clip(pairs, [*map(str, starts)], [], is_two_sided=pairing.is_double, pairing=pairing)


def _own(frame: Any, name: str) -> os.PathLike | Frame:
    """A copy, since cameras and decoders fill one buffer again and again."""
    if isinstance(frame, str | os.PathLike):
        return local_path(frame)
    floats = as_floats(frame, name)
    return np.array(rgb(frame)) if isinstance(frame, np.ndarray) and frame.dtype == np.uint8 else floats
