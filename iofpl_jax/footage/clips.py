"""What `iofpl predict` reads: two frames, a folder of frames, two folders, or a video, as a stream of pairs."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from iofpl_jax.errors import InputError
from iofpl_jax.io.images import IMAGE_SUFFIXES, Frame, frames_in
from iofpl_jax.io.video import Video

_DEFAULT_RATE = 24.0


class FramePair(NamedTuple):
    name: str
    first: Path | Frame
    second: Path | Frame


@dataclass(frozen=True)
class Clip:
    pairs: Callable[[], Iterator[FramePair]]
    length: int
    files: list[Path]
    rate: float = _DEFAULT_RATE


def open_clip(inputs: list[Path]) -> Clip:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
    if len(inputs) > 2 or len({path.is_dir() for path in inputs}) > 1:
        raise InputError("Give two frames, a folder of frames, two folders (left and right), or a video.")
    if inputs[0].is_dir():
        return _from_folders(inputs)
    if len(inputs) == 2:
        return Clip(lambda: iter([FramePair(inputs[0].stem, *inputs)]), 1, inputs)
    if inputs[0].suffix.lower() in IMAGE_SUFFIXES:
        raise InputError(f"{inputs[0]} is one frame, but flow needs two. Give the second frame too.")

    video = Video(inputs[0])
    if next(itertools.pairwise(video), None) is None:
        raise InputError(f"{video.path} has fewer than two frames that can be read, but flow needs two.")

    def pairs() -> Iterator[FramePair]:
        return (FramePair(f"{index:06d}", *pair) for index, pair in enumerate(itertools.pairwise(video)))

    return Clip(pairs, max(video.length - 1, 1), inputs, video.rate if video.rate > 0 else _DEFAULT_RATE)


def _from_folders(folders: list[Path]) -> Clip:
    listings = [frames_in(folder) for folder in folders]
    firsts, seconds = listings if len(listings) == 2 else (listings[0][:-1], listings[0][1:])
    if len(firsts) != len(seconds):
        raise InputError(f"{folders[0]} has {len(firsts)} frames, but {folders[1]} has {len(seconds)}.")
    if not firsts:
        raise InputError(f"{folders[0]} holds no pair of frames. They must end in {', '.join(IMAGE_SUFFIXES)}.")
    stems = [path.stem for path in firsts]
    names = stems if len(set(stems)) == len(stems) else [path.name for path in firsts]
    return Clip(lambda: map(FramePair, names, firsts, seconds), len(firsts), [*firsts, *seconds])
