"""What `iofpl predict` reads: two frames, folders, stacks, videos or a list file, as a stream of pairs."""

import collections
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from iofpl_jax.data.lists import is_list_file
from iofpl_jax.data.sources import raw_pairs
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import local_path
from iofpl_jax.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES, Frame, check_same_size, is_picture, read_image
from iofpl_jax.io.listing import frames_in
from iofpl_jax.io.pixels import in_one_range
from iofpl_jax.io.stacks import page_count, pages
from iofpl_jax.io.video import Video

_DEFAULT_RATE = 24.0


class FramePair(NamedTuple):
    position: int
    """In the clip. It jumps over the pairs of a damaged frame."""
    name: str
    """For its results. It may name subfolders."""
    first: Path | Frame
    second: Path | Frame

    def read(self) -> tuple[Frame, Frame]:
        first, second = (read_image(each) if isinstance(each, Path) else each for each in (self.first, self.second))
        return in_one_range(first, second)


@dataclass(frozen=True)
class Clip:
    pairs: Callable[[], Iterator[FramePair]]
    names: list[str]
    """Of all pairs, also those that may turn out to be damaged."""
    files: list[Path]
    """All that must not be overwritten."""
    is_one_pair: bool = False
    is_two_sided: bool = True
    """Whether the pairs' first and second frames were given apart, as stereo needs."""
    videos: list[Video] = field(default_factory=list)
    lost: dict[Path, set[int]] = field(default_factory=dict)
    """The numbers of the damaged frames that reading has met in each video."""

    @property
    def length(self) -> int:
        return len(self.names)

    @property
    def rate(self) -> float:
        return next((video.rate for video in self.videos if video.rate), _DEFAULT_RATE)


def open_clip(inputs: list[Path]) -> Clip:
    inputs = [*map(local_path, inputs)]
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
    if len(inputs) > 2 or len({path.is_dir() for path in inputs}) > 1:
        raise InputError(
            "Give two frames, a folder of frames, a stack, a video or a list file; "
            "or two folders, stacks or videos (left and right)."
        )
    if inputs[0].is_dir():
        return _from_folders(inputs)
    if len(inputs) == 1 and is_list_file(inputs[0]):
        return _from_list(inputs[0])
    return _from_files(inputs)


def _is_video(path: Path) -> bool:
    """A picture may have any name, and an animated GIF has a rate, which a stack has not."""
    suffix = path.suffix.lower()
    if suffix in FRAME_SUFFIXES:
        return suffix in (".gif", ".apng") and page_count(path) > 1
    return suffix in (".mjpg", ".mjpeg") or not is_picture(path)  # Motion JPEG begins as one JPEG does.


def _from_files(files: list[Path]) -> Clip:
    """One stack or video, paired along itself, or two files, paired frame by frame."""
    videos = {path: Video(path) for path in files if _is_video(path)}
    counts = [videos[path].length if path in videos else page_count(path) for path in files]
    lost: dict[Path, set[int]] = collections.defaultdict(set)

    def frames(path: Path) -> Iterator[Frame | None]:
        for number, frame in enumerate(videos[path] if path in videos else pages(path, counts[0])):
            if frame is None:
                lost[path].add(number)
            yield frame

    def pairs() -> Iterator[FramePair]:
        both = zip(*map(frames, files), strict=False) if len(files) == 2 else itertools.pairwise(frames(files[0]))
        return _numbered(both, files)

    if len({*counts}) > 1:
        unit = "frames" if videos else "pages"
        raise InputError(
            f"{files[0]} has {counts[0]} {unit}, but {files[1]} has {counts[1]}. Two stacks or videos are paired "
            "frame by frame, so cut them to one length."
        )
    if counts == [1, 1] and not videos:
        return Clip(lambda: iter([FramePair(0, files[0].stem, *files)]), [files[0].stem], files, is_one_pair=True)
    if counts == [1] and not videos:
        read_image(files[0])  # It may be damaged instead.
        raise InputError(f"{files[0]} is one frame, but flow needs two. Give the second frame too.")
    if videos and next(pairs(), None) is None:
        raise InputError(f"{files[0]} has fewer than two frames that can be read, but flow needs two.")
    names = [_numeral(position) for position in range(max(counts[0] - (len(files) == 1), 1))]
    return Clip(pairs, names, files, len(names) == 1 and not videos, len(files) == 2, [*videos.values()], lost)


def _numeral(position: int) -> str:
    return f"{position:06d}"


def _numbered(pairs: Iterable[tuple[Frame | None, ...]], files: list[Path]) -> Iterator[FramePair]:
    for position, (first, second) in enumerate(pairs):
        if first is not None and second is not None:
            yield _checked(position, _numeral(position), first, second, files)


def _checked(position: int, name: str, first: Frame, second: Frame, files: list[Path]) -> FramePair:
    """Frames in memory no longer know their files, so what is wrong with them is said here."""
    names = (f"Frame {position} of {files[0]}", f"frame {position + (len(files) == 1)} of {files[-1]}")
    check_same_size(first, second, *names)
    return FramePair(position, name, *in_one_range(first, second, names))


def _from_folders(folders: list[Path]) -> Clip:
    listings = [frames_in(folder) for folder in folders]
    counts = {path: page_count(path) for listing in listings for path in listing}
    if len(folders) == 1 and set(counts.values()) == {2}:  # As cameras for particle imaging write them.
        files, names = listings[0], _names(listings[0], folders[0])

        def pairs() -> Iterator[FramePair]:
            for position, (name, path) in enumerate(zip(names, files, strict=True)):
                first, second = pages(path, 2)
                yield _checked(0, name, first, second, [path])._replace(position=position)

        return Clip(pairs, names, files, is_two_sided=False)
    if stack := next((path for path, count in counts.items() if count > 1), None):
        raise InputError(
            f"{stack} has {counts[stack]} pages. In a folder, each file must be one frame, or each a pair of two. "
            "Give a stack on its own."
        )

    firsts, seconds = listings if len(listings) == 2 else (listings[0][:-1], listings[0][1:])
    if len(firsts) != len(seconds):
        raise InputError(f"{folders[0]} has {len(firsts)} frames, but {folders[1]} has {len(seconds)}.")
    if not firsts:
        raise InputError(f"{folders[0]} holds no pair of frames. They end in {', '.join(IMAGE_SUFFIXES)} and the like.")
    return _of_files(_names(firsts, folders[0]), firsts, seconds, [], is_two_sided=len(folders) == 2)


def _from_list(path: Path) -> Clip:
    """The results are named as the first frames are, below the folder that those share. Ground truth is not read."""
    folder, listed = raw_pairs("list", path, None, "flow")
    firsts, seconds = ([folder / pair.files[role] for pair in listed] for role in ("frame1", "frame2"))
    if missing := next((file for file in (*firsts, *seconds) if not local_path(file).exists()), None):
        raise InputError(f"{path} lists {missing}, which does not exist.")
    absolute = [Path(os.path.normpath(first.absolute())) for first in firsts]
    names = _names(absolute, Path(os.path.commonpath([first.parent for first in absolute])))
    others = [path, *(folder / file for pair in listed for file in pair.files.values())]
    return _of_files(names, firsts, seconds, others, is_two_sided=True)


def _of_files(
    names: list[str], firsts: list[Path], seconds: list[Path], others: list[Path], is_two_sided: bool
) -> Clip:
    def pairs() -> Iterator[FramePair]:
        return map(FramePair, itertools.count(), names, firsts, seconds)

    return Clip(pairs, names, [*firsts, *seconds, *others], is_two_sided=is_two_sided)


def _names(files: list[Path], folder: Path) -> list[str]:
    """The shortest that tell the pairs apart, also on a file system that ignores case."""
    files = [file.relative_to(folder) for file in files]
    for names in ([file.with_suffix("").as_posix() for file in files], [file.as_posix() for file in files]):
        if len({*map(str.lower, names)}) == len(files):
            return names
    return [f"{file.with_suffix('').as_posix()}_{_numeral(position)}" for position, file in enumerate(files)]
