"""What `iofpl predict` costs as a command: its start-up, and its memory on a long video. For Linux.

python -m benchmarks.predicting CLIP
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.accuracy import shifted_photo
from benchmarks.timing import print_header, print_row
from iofpl_jax import io
from iofpl_jax.io.video import Video, video_writer


def _report(label: str, folder: Path, *words: str) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command, start = [sys.executable, "-m", "iofpl_jax", *words], time.perf_counter()
    process = subprocess.Popen(
        command, cwd=folder, env=environment | {"XDG_CACHE_HOME": str(folder / "cache")}, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    print_row(label, f"{time.perf_counter() - start:.1f} s", f"{usage.ru_maxrss / 1e3:.0f} MB")


def main(clip: str) -> None:
    video = Video(Path(clip))
    height, width, _ = next(iter(video)).shape
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, frame in zip(("a.png", "b.png"), shifted_photo(), strict=True):
            io.write_image(folder / file, frame)
        with video_writer(folder / "long.mp4", video.rate, (height, width)) as append:
            for frame in (frame for _ in range(10) for frame in video):
                append(frame)

        print_header("command", "time", "peak memory")
        for cache in ("cold", "cached"):
            _report(f"a 436×1024 pair, {cache}", folder, "predict", "a.png", "b.png")
        short = str(video.path.resolve())
        for label, source in (("cold", short), ("cached", short), ("ten times as long", "long.mp4")):
            _report(f"{video.length} frames of {height}×{width}, {label}", folder, "predict", source, "-o", "flow.mp4")


if __name__ == "__main__":
    main(*sys.argv[1:])
