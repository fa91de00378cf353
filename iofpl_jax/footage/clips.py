"""What `iofpl predict` reads: two frames, folders, stacks or a video, as a stream of pairs."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from iofpl_jax.errors import InputError
from iofpl_jax.io.images import IMAGE_SUFFIXES, Frame, frames_in
from iofpl_jax.io.stacks import page_count, pages
from iofpl_jax.io.video import Video

_DEFAULT_RATE = 24.0


class FramePair(NamedTuple):
    position: int
    """In the clip. It jumps over the pairs of a damaged frame."""
    name: str
    first: Path | Frame
    second: Path | Frame


@dataclass(frozen=True)
class Clip:
    pairs: Callable[[], Iterator[FramePair]]
    length: int
    files: list[Path]
    rate: float = _DEFAULT_RATE
    is_one_pair: bool = False
    lost: set[int] = field(default_factory=set)
    """The numbers of the damaged frames that reading has met."""
    gaps: Callable[[], list[int]] = list
    """See `Video.gaps`."""


def open_clip(inputs: list[Path]) -> Clip:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
    if len(inputs) > 2 or len({path.is_dir() for path in inputs}) > 1:
        raise InputError("Give two frames, a folder of frames, two folders (left and right), a stack or a video.")
    if inputs[0].is_dir():
        return _from_folders(inputs)
    if len(inputs) == 2:
        return _from_two_files(*inputs)
    return _from_stack(inputs[0]) if inputs[0].suffix.lower() in IMAGE_SUFFIXES else _from_video(Video(inputs[0]))


def _numbered(pairs: Iterable[tuple[Frame | None, Frame | None]]) -> Iterator[FramePair]:
    for position, (first, second) in enumerate(pairs):
        if first is not None and second is not None:
            yield FramePair(position, f"{position:06d}", first, second)


def _from_two_files(first: Path, second: Path) -> Clip:
    count, other = page_count(first), page_count(second)
    if count != other:
        raise InputError(f"{first} has {count} pages, but {second} has {other}. Two stacks are paired page by page.")
    if count == 1:
        return Clip(lambda: iter([FramePair(0, first.stem, first, second)]), 1, [first, second], is_one_pair=True)
    return Clip(lambda: _numbered(zip(pages(first), pages(second), strict=True)), count, [first, second])


def _from_stack(path: Path) -> Clip:
    count = page_count(path)
    if count == 1:
        next(pages(path))  # It may be damaged instead.
        raise InputError(f"{path} is one frame, but flow needs two. Give the second frame too.")
    return Clip(lambda: _numbered(itertools.pairwise(pages(path))), count - 1, [path], is_one_pair=count == 2)


def _from_video(video: Video) -> Clip:
    lost: set[int] = set()

    def frames() -> Iterator[Frame | None]:
        for number, frame in enumerate(video):
            if frame is None:
                lost.add(number)
            yield frame

    def pairs() -> Iterator[FramePair]:
        return _numbered(itertools.pairwise(frames()))

    if next(pairs(), None) is None:
        raise InputError(f"{video.path} has fewer than two frames that can be read, but flow needs two.")
    return Clip(pairs, max(video.length - 1, 1), [video.path], video.rate or _DEFAULT_RATE, lost=lost, gaps=video.gaps)


def _from_folders(folders: list[Path]) -> Clip:
    listings = [frames_in(folder) for folder in folders]
    counts = {path: page_count(path) for listing in listings for path in listing}
    if len(folders) == 1 and set(counts.values()) == {2}:  # As cameras for particle imaging write them.
        (files,) = listings
        named = [*enumerate(zip(_names(files), files, strict=True))]
        return Clip(lambda: (FramePair(i, name, *pages(path)) for i, (name, path) in named), len(files), files)
    if stack := next((path for path, count in counts.items() if count > 1), None):
        raise InputError(
            f"{stack} has {counts[stack]} pages. In a folder, each file must be one frame, or each a pair of two. "
            "Give a stack on its own."
        )

    firsts, seconds = listings if len(listings) == 2 else (listings[0][:-1], listings[0][1:])
    if len(firsts) != len(seconds):
        raise InputError(f"{folders[0]} has {len(firsts)} frames, but {folders[1]} has {len(seconds)}.")
    if not firsts:
        raise InputError(f"{folders[0]} holds no pair of frames. They must end in {', '.join(IMAGE_SUFFIXES)}.")
    names = _names(firsts)
    return Clip(lambda: map(FramePair, itertools.count(), names, firsts, seconds), len(firsts), [*firsts, *seconds])


def _names(files: list[Path]) -> list[str]:
    stems = [path.stem for path in files]
    return stems if len(set(stems)) == len(stems) else [path.name for path in files]
