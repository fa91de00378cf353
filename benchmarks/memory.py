"""The peak memory of a process that predicts. For Linux.

python -m benchmarks.memory
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import measure, print_header, print_row, serve

_SIZES = ((436, 1024), (1080, 1920))


def in_library(model: str, height: int, width: int, frames: int = 2) -> dict[str, float]:
    import iofpl_jax

    rng = np.random.default_rng(0)
    for _ in iofpl_jax.load(model).stream(rng.integers(0, 256, (height, width, 3), np.uint8) for _ in range(frames)):
        pass
    return {}


def in_onnx_runtime(path: str, height: int, width: int) -> dict[str, float]:
    import onnxruntime

    session, frames = onnxruntime.InferenceSession(path), np.random.default_rng(0).random((2, 1, height, width, 3), "f")
    for _ in range(3):  # From the second run on, it plans its memory.
        session.run(None, {"frame1": frames[0], "frame2": frames[1]})
    return {}


def _peak(task: str, *arguments: str | int) -> str:
    return f"{measure('memory', task, *arguments)['peak_mb']:,.0f}"


def main() -> None:
    """This process stays small, since Linux starts a child's peak at its parent's."""
    print_header("peak (MB)", *(f"{height}×{width}" for height, width in _SIZES), "the larger, in ONNX Runtime")
    for model in ("iofpl", "default", "fast"):
        with tempfile.TemporaryDirectory() as folder:
            path, size = str(Path(folder, "model.onnx")), "--size={}x{}".format(*_SIZES[-1])
            command = [sys.executable, "-m", "iofpl_jax", "export", model, "-o", path, size]
            subprocess.run(command, check=True, stdout=sys.stderr)
            ours = (_peak("in_library", model, *size) for size in _SIZES)
            print_row(f"`{model}`", *ours, _peak("in_onnx_runtime", path, *_SIZES[-1]))
    print("\nA stream of `fast`, 50 and 500 frames:", *(_peak("in_library", "fast", *_SIZES[0], n) for n in (50, 500)))


if __name__ == "__main__":
    serve({"in_library": in_library, "in_onnx_runtime": in_onnx_runtime}) if sys.argv[1:] else main()
