"""What a user waits for, against the floor: a process that starts JAX and does nothing. For Linux.

python -m benchmarks.predicting CLIP
"""

import itertools
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import iofpl_jax
from benchmarks.accuracy import shifted_photo
from benchmarks.timing import print_header, print_row
from iofpl_jax import cli, io
from iofpl_jax.io.video import Video, video_writer

ROUNDS = 5
PREDICT = ("-m", "iofpl_jax", "predict")
SIDES = range(400, 500, 10)
FRAMES = 21


def run(folder: Path, *words: str, cold: bool = False) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process."""
    if cold:
        shutil.rmtree(folder / "cache", ignore_errors=True)
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *words], cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def compare(cases: dict[str, Callable[[], float]], rounds: int) -> None:
    """Medians, each against the first. The cases take turns, so that a change in the machine's speed meets them all."""
    times = [[case() for case in cases.values()] for _ in range(rounds)]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    for label, median in zip(cases, medians, strict=True):
        print_row(label, f"{median:.2f} s", f"{median / medians[0]:.2f}×")


def start_up(folder: Path) -> None:
    def seconds(*words: str, cold: bool = False) -> Callable[[], float]:
        return lambda: run(folder, *words, cold=cold)[0]

    for name, frame in zip("ab", shifted_photo(), strict=True):
        io.write_image(folder / f"{name}.png", frame)
        for index, side in enumerate(SIDES):
            io.write_image(folder / f"one_{name}/{index}.png", frame[:400, :400].repeat(2, 0).repeat(2, 1)[:450, :450])
            other = SIDES[3 * index % len(SIDES)]
            io.write_image(folder / f"ten_{name}/{index}.png", frame.repeat(2, 0).repeat(2, 1)[:side, :other])
    print_header("a new process", "time", "ratio")
    pair = {
        "the floor": seconds("-c", "import jax; jax.numpy.zeros(1)"),
        "`iofpl predict` on a 436×1024 pair, empty cache": seconds(*PREDICT, "a.png", "b.png", cold=True),
        "the same, cached": seconds(*PREDICT, "a.png", "b.png"),
        "`load()` and one call, cached": seconds("-c", "import iofpl_jax; iofpl_jax.load()('a.png', 'b.png')"),
    }
    for name in ("fast", "stereo"):
        words = (*PREDICT, "a.png", "b.png", "--checkpoint", name)
        pair |= {f"`{name}`, empty cache": seconds(*words, cold=True), f"`{name}`, cached": seconds(*words)}
    compare(pair, ROUNDS)
    folders = {
        "ten pairs of 450×450, empty cache": seconds(*PREDICT, "one_a", "one_b", cold=True),
        "ten pairs of ten sizes from 400 to 490 px": seconds(*PREDICT, "ten_a", "ten_b", cold=True),
    }
    compare(folders, 3)


def video_memory(folder: Path, clip: Video) -> None:
    """Linux starts a child's peak at its parent's, so this must run before the parent predicts."""
    size = next(frame for frame in clip if frame is not None).shape[:2]
    for length in (50, 500):
        looped = (frame for _ in itertools.count() for frame in clip if frame is not None)
        with video_writer(folder / "long.mp4", clip.rate, size) as append:
            for frame in itertools.islice(looped, length):
                append(frame)
        _, peak = run(folder, "-c", "import iofpl_jax\nfor result in iofpl_jax.load().stream('long.mp4'): pass")
        assert peak > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, "The peak may be the parent's."
        print(f"Peak memory for {length} frames: {peak:.0f} MB")


def video(folder: Path, clip: Video) -> None:
    frames = [frame for frame in itertools.islice(clip, FRAMES) if frame is not None]
    height, width, _ = frames[0].shape
    with video_writer(folder / "short.mp4", clip.rate, (height, width)) as append:
        for frame in frames:
            append(frame)

    def command(output: str) -> None:
        assert cli.main(["predict", str(folder / "short.mp4"), "-o", str(folder / output), "--scale", "20"]) == 0

    def per_pair(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        return (time.perf_counter() - start) / (len(frames) - 1)

    estimator = iofpl_jax.load()
    print_header(f"a warm pair of {height}×{width}", "time", "ratio")
    cases: dict[str, Callable[[], object]] = {
        "alone, from arrays to arrays": lambda: [*map(estimator, frames, frames[1:])],
        "within `estimator.stream`, from arrays": lambda: [*estimator.stream(frames)],
        "within a video, decoded and written as `.flo`": partial(command, "flows"),
        "within a video, decoded and written in colours as `.mp4`": partial(command, "flow.mp4"),
    }
    compare({label: partial(per_pair, work) for label, work in cases.items()}, 9)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        start_up(Path(scratch))
        video_memory(Path(scratch), Video(Path(sys.argv[1])))
        video(Path(scratch), Video(Path(sys.argv[1])))
