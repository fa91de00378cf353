"""The time of every interface as a multiple of a peer's or a floor's, sorted by the gap to its goal. For Linux.

python -m benchmarks.interfaces [--peer PYTHON] [--sizes 128x192 1080x1920] [--only PATTERN] [--clip FILE]
"""

import argparse
import itertools
import re
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import skimage.data

from benchmarks import doors
from benchmarks.timing import print_header, print_row
from iofpl_jax.io.video import Video


def frames_of(clip: Path | None, size: tuple[int, int]) -> list[np.ndarray]:
    """The clip's first three, or those of a photograph that turns and slides."""
    if clip:
        return [cv2.resize(frame, size[::-1]) for frame in itertools.islice(Video(clip), 3) if frame is not None]
    photo = cv2.resize(skimage.data.coffee(), size[::-1], interpolation=cv2.INTER_CUBIC)
    motions = (cv2.getRotationMatrix2D((0, 0), 0.5 * step, 1 + 0.01 * step) for step in range(3))
    return [cv2.warpAffine(photo, motion, size[::-1], borderMode=cv2.BORDER_REFLECT) for motion in motions]


def _shown(ours: float, theirs: float) -> str:
    duration = f"{ours:.2f} s" if ours >= 0.1 else f"{1000 * ours:.2g} ms"
    return f"{duration}, {ours / theirs:.{1 if ours > theirs else 2}f}×"


def main(peer: str, sizes: list[str], only: str, clip: Path | None) -> None:
    groups = [doors.models, doors.arrays, doors.exported, doors.commands, *[doors.beside_pytorch] * bool(peer)]
    times: dict[tuple[str, str, float], dict[str, tuple[float, float]]] = {}
    for size in sizes:
        height, width = map(int, size.split("x"))
        with tempfile.TemporaryDirectory() as folder:
            bench = doors.Bench(frames_of(clip, (height, width)), Path(folder), peer)
            for row in (row for group in groups for row in group(bench) if re.search(only, row.name)):
                seconds = times.setdefault(row[:3], {})[size] = row.measure()
                print(f"{size}, {row.name}: {_shown(*seconds)}", file=sys.stderr)

    def gap(row: tuple[str, str, float]) -> float:
        return max(ours / theirs for ours, theirs in times[row].values()) / row[2]

    print_header("interface", "against", *(size.replace("x", "×") for size in sizes), "goal")
    for key in sorted(times, key=gap, reverse=True):
        cells = (_shown(*times[key][size]) if size in times[key] else "" for size in sizes)
        print_row(*key[:2], *cells, f"{key[2]:.2g}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--peer", default="")
    parser.add_argument("--sizes", nargs="+", default=["128x192", "1080x1920"])
    parser.add_argument("--only", default="")
    parser.add_argument("--clip", type=Path)
    main(**vars(parser.parse_args()))
