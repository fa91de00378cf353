"""Frames from a list, an array or an iterator, as a clip."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.io.files import natural_order
from iofpl_jax.io.images import check_same_size
from iofpl_jax.io.paths import local_path
from iofpl_jax.io.pixels import as_pixels

_SOURCE = "The source"


def clip_of(frames: Any, pairing: Pairing) -> Clip:
    if not isinstance(frames, Iterable):
        raise InputError(f"A stream needs a path or an iterable of frames, but got {type(frames).__name__}.")
    if isinstance(frames, reversed | type(reversed([]))):  # Its order was chosen, as a list's is.
        frames = list(frames)
    if isinstance(frames, Sequence) and all(isinstance(frame, str | os.PathLike) for frame in frames):
        _check_listed([*map(local_path, frames)])
    shape = getattr(frames, "shape", None)
    if shape is not None and (len(shape) < 3 or (len(shape) == 3 and shape[-1] in (3, 4))):
        raise InputError(f"{_SOURCE} has shape {shape}, like one frame, but must be (frames, height, width, ...).")
    starts = pairing.starts(len(frames), _SOURCE) if shape or isinstance(frames, Sequence) else ()  # type: ignore[arg-type]

    def counted() -> Iterator[Any]:
        count, last = 0, None
        for count, given in enumerate(frames, start=1):
            frame = _own(given, f"Frame {count - 1}")
            if not starts and isinstance(frame, Path) and isinstance(last, Path) and _steps_back(last, frame):
                raise _unordered(last, frame)
            yield (last := frame)
        pairing.starts(count, _SOURCE)

    def pairs() -> Iterator[FramePair]:
        for position, (first, second) in enumerate(pairing.pairs(counted())):
            start = position * pairing.stride
            if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
                check_same_size(first, second, f"Frame {start}", f"frame {start + pairing.gap}")
            yield FramePair(position, str(start), first, second)

    return Clip(pairs, [*map(str, starts)], [], is_two_sided=pairing.is_double, pairing=pairing)


def _steps_back(first: Path, second: Path) -> bool:
    return first.parent == second.parent and natural_order(second.name) < natural_order(first.name)


def _check_listed(paths: list[Path]) -> None:
    """A list has the order that its maker chose, unless that is just the file system's, or the alphabet's."""
    back = [pair for pair in itertools.pairwise(paths) if _steps_back(*pair)]
    if 0 < len(back) < len(paths) - 1 and (folder := paths[0].parent).is_dir():
        wanted = {*paths}
        if paths in (sorted(wanted), [path for path in folder.iterdir() if path in wanted]):
            raise _unordered(*back[0])


def _unordered(first: Path, second: Path) -> InputError:
    return InputError(
        f"{_SOURCE} gives {second.name} after {first.name}, as glob, iterdir and a plain sort may. "
        "Give the folder itself, or a list in the order that you mean."
    )


def _own(frame: Any, name: str) -> Any:
    """A copy, since cameras and decoders fill one buffer again and again."""
    if isinstance(frame, str | os.PathLike):
        return local_path(frame)
    return np.array(as_pixels(frame, name, holes=True))
