"""Exported models in an environment that has only ONNX Runtime, beside the library. Its `python` is the first argument.

python -m benchmarks.exports PYTHON CLIP [MODEL ...]
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import command, in_turns, median_seconds, print_header, print_row, serve

_SIZE = (435, 1023)


def in_runtime(model: str, frames: str) -> dict[str, float]:
    import onnxruntime

    stored, session = np.load(frames), onnxruntime.InferenceSession(model)
    both = {name: stored[name] for name in ("frame1", "frame2")}
    distance = np.linalg.norm(session.run(None, both)[0] - stored["flow"], axis=-1).mean()
    one = {name: array[:1] for name, array in both.items()}
    return {"distance": float(distance), "seconds": median_seconds(lambda: session.run(None, one))}


def in_library(model: str, frames: str) -> dict[str, float]:
    import iofpl_jax

    estimator, pair = iofpl_jax.load(model), [np.load(frames)[name][0] for name in ("frame1", "frame2")]
    return {"seconds": median_seconds(lambda: estimator(*pair))}


def main(python: str, clip: str, *models: str) -> None:
    import iofpl_jax
    from iofpl_jax import cli
    from iofpl_jax.io.video import Video

    read = [frame[: _SIZE[0], : _SIZE[1]] for frame in itertools.islice(Video(Path(clip)), 3) if frame is not None]
    video = np.array(read, np.float32) / 255
    print_header("model", "file", "distance (px)", "ONNX Runtime", "the library")
    for model in models or ("iofpl", "default", "fast", "stereo"):
        with tempfile.TemporaryDirectory() as folder:
            path, frames = Path(folder, "model.onnx"), f"{folder}/frames.npz"
            assert cli.main(["export", model, "-o", str(path), "--size", "{}x{}".format(*_SIZE)]) == 0
            flows = [result.flow for result in map(iofpl_jax.load(model), video[:2], video[1:])]
            np.savez(frames, frame1=video[:2], frame2=video[1:], flow=flows)
            runtime = command("exports", "in_runtime", str(path), frames, python=python)
            theirs, ours = in_turns(runtime, command("exports", "in_library", model, frames), turns=3)
            times = (f"{figures['seconds']:.2f} s" for figures in (theirs, ours))
            print_row(model, f"{path.stat().st_size / 1e6:.1f} MB", f"{theirs['distance']:.0e}", *times)


if __name__ == "__main__":
    tasks = {"in_runtime": in_runtime, "in_library": in_library}
    serve(tasks) if sys.argv[1] in tasks else main(*sys.argv[1:])  # type: ignore[arg-type]
