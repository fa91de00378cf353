"""Opening files as a clip: two frames, folders, stacks, videos or a list file."""

import collections
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from iofpl_jax.data.lists import is_list_file
from iofpl_jax.data.sources import raw_pairs
from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.io.files import local_path
from iofpl_jax.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES, Frame, check_same_size, is_picture, read_image
from iofpl_jax.io.listing import frames_in
from iofpl_jax.io.stacks import page_count, pages
from iofpl_jax.io.video import Video


def open_clip(inputs: list[Path], pairing: Pairing = Pairing(), mask: Path | None = None) -> Clip:
    """Where the inputs say which frames make a pair, `pairing` only gives the step from one pair to the next."""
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
        return _from_folders(inputs, pairing, mask)
    if len(inputs) == 1 and is_list_file(inputs[0]):
        return _from_list(inputs[0], pairing.step)
    return _from_files(inputs, pairing)


def _is_video(path: Path) -> bool:
    """A picture may have any name, and an animated GIF has a rate, which a stack has not."""
    suffix = path.suffix.lower()
    if suffix in FRAME_SUFFIXES:
        return suffix in (".gif", ".apng") and page_count(path) > 1
    return suffix in (".mjpg", ".mjpeg") or not is_picture(path)  # Motion JPEG begins as one JPEG does.


def _from_files(files: list[Path], pairing: Pairing) -> Clip:
    """One stack or video, paired along itself, or two files, paired frame by frame."""
    videos = {path: Video(path) for path in files if _is_video(path)}
    counts = [videos[path].length if path in videos else page_count(path) for path in files]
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

    is_alone = len(files) == 1
    unreadable = f"{files[0]} has fewer than two frames that can be read, but flow needs two."
    if is_alone and counts[0] < 2:
        raise InputError(unreadable)
    pairing = pairing if is_alone else Pairing("double", pairing.step)
    starts = pairing.starts(counts[0], files[0]) if is_alone else range(0, counts[0], pairing.step)
    lost: dict[Path, set[int]] = collections.defaultdict(set)

    def frames(path: Path) -> Iterator[tuple[int, Frame | None]]:
        for number, frame in enumerate(videos[path] if path in videos else pages(path, counts[0])):
            if frame is None:
                lost[path].add(number)
            yield number, frame

    def pairs() -> Iterator[FramePair]:
        sides = [*map(frames, files)]
        both = pairing.pairs(*sides) if is_alone else itertools.islice(zip(*sides, strict=False), 0, None, pairing.step)
        for position, ((start, first), (end, second)) in enumerate(both):
            if first is not None and second is not None:
                check_same_size(first, second, f"Frame {start} of {files[0]}", f"frame {end} of {files[-1]}")
                yield FramePair(position, _numeral(start), first, second)

    if videos and next(pairs(), None) is None:
        raise InputError(unreadable)
    is_one_pair = counts == [2] and not videos
    is_two_sided = pairing.is_double
    return Clip(pairs, [*map(_numeral, starts)], files, is_one_pair, is_two_sided, [*videos.values()], lost, pairing)


def _numeral(number: int) -> str:
    return f"{number:06d}"


def _from_folders(folders: list[Path], pairing: Pairing, mask: Path | None) -> Clip:
    listings = [frames_in(folder, mask) for folder in folders]
    counts = {path: page_count(path) for listing in listings for path in listing}
    if len(folders) == 1 and set(counts.values()) == {2}:
        return _from_two_pages(folders[0], listings[0], pairing)
    if stack := next((path for path, count in counts.items() if count > 1), None):
        raise InputError(
            f"{stack} has {counts[stack]} pages. In a folder, each file must be one frame, or each a pair of two. "
            "Give a stack on its own."
        )
    firsts, seconds = listings[0], listings[-1]
    if len(firsts) != len(seconds):
        raise InputError(f"{folders[0]} has {len(firsts)} frames, but {folders[1]} has {len(seconds)}.")
    if sum(map(len, listings)) < 2:
        raise InputError(f"{folders[0]} holds no pair of frames. They end in {', '.join(IMAGE_SUFFIXES)} and the like.")
    if len(folders) == 2:
        return _of_files(_names(firsts, folders[0]), firsts, seconds, pairing.step)

    pairing.check_names(firsts)
    skip, starts = pairing.first_skip(firsts), pairing.starts(len(firsts), folders[0])
    firsts, seconds = ([listings[0][start + gap] for start in starts] for gap in (0, pairing.gap))
    clip = _of_files(_names(firsts, folders[0]), firsts, seconds, 1)
    return replace(clip, files=listings[0], is_two_sided=pairing.is_double, pairing=pairing, skip=skip)


def _from_two_pages(folder: Path, files: list[Path], pairing: Pairing) -> Clip:
    """Each file is a pair, as cameras for particle imaging write them."""
    names = _names(files, folder)[:: pairing.step]

    def pairs() -> Iterator[FramePair]:
        for position, (name, path) in enumerate(zip(names, files[:: pairing.step], strict=True)):
            first, second = pages(path, 2)
            check_same_size(first, second, f"Frame 0 of {path}", f"frame 1 of {path}")
            yield FramePair(position, name, first, second)

    return Clip(pairs, names, files, is_two_sided=pairing.is_double, pairing=Pairing("double", pairing.step))


def _from_list(path: Path, step: int) -> Clip:
    """The results are named as the first frames are, below the folder that those share. Ground truth is not read."""
    folder, listed = raw_pairs("list", path, None, "flow")
    firsts, seconds = ([folder / pair.files[role] for pair in listed] for role in ("frame1", "frame2"))
    if missing := next((file for file in (*firsts, *seconds) if not local_path(file).exists()), None):
        raise InputError(f"{path} lists {missing}, which does not exist.")
    absolute = [Path(os.path.normpath(first.absolute())) for first in firsts]
    names = _names(absolute, Path(os.path.commonpath([first.parent for first in absolute])))
    files = [path, *(folder / file for pair in listed for file in pair.files.values())]
    return replace(_of_files(names, firsts, seconds, step), files=files)


def _of_files(names: list[str], firsts: list[Path], seconds: list[Path], step: int) -> Clip:
    def pairs() -> Iterator[FramePair]:
        return map(FramePair, itertools.count(), names[::step], firsts[::step], seconds[::step])

    return Clip(pairs, names[::step], [*firsts, *seconds], pairing=Pairing("double", step))


def _names(files: list[Path], folder: Path) -> list[str]:
    """The shortest that tell the pairs apart, also on a file system that ignores case."""
    files = [file.relative_to(folder) for file in files]
    for names in ([file.with_suffix("").as_posix() for file in files], [file.as_posix() for file in files]):
        if len({*map(str.lower, names)}) == len(files):
            return names
    return [f"{file.with_suffix('').as_posix()}_{_numeral(position)}" for position, file in enumerate(files)]
