"""Runs the recipes of docs/how-to/recipes.md as they are written, scores them and draws their pictures.

python -m benchmarks.recipes SAMPLES PICTURES
"""

import contextlib
import itertools
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
from jaxtyping import Float

from benchmarks.known_motion import Layers, layers
from benchmarks.timing import print_header, print_row
from iofpl_jax import io, viz
from iofpl_jax.data import SceneConfig, open_dataset

_PAGE = Path(__file__).parents[1] / "docs/how-to/recipes.md"
_NAMES = ("beginning", "tracks", "steady", "middle", "depth")
_SIZE, _LENGTH, _CLIPS = (256, 384), 16, 6


def run(name: str, clip: Layers | None = None, views: tuple[np.ndarray, ...] = ()) -> dict[str, Any]:
    """The recipe's variables. A stereo pair's `views` also stand in for the clip."""
    code = dict(zip(_NAMES, re.findall(r"```python\n(.*?)```", _PAGE.read_text(), re.DOTALL), strict=True))
    variables: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write_lossless("clip.mp4", clip.frames if clip else [*views])
        for side, view in zip(("left", "right"), views, strict=False):
            io.write_image(f"{side}.png", view)
        exec(code["beginning"] + code[name], variables)
    return variables


def _write_lossless(path: str, frames: list[np.ndarray]) -> None:
    with av.open(path, "w") as video:
        stream: Any = video.add_stream("libx264rgb", rate=24, options={"crf": "0"})
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *frames[0].shape[:2], "rgb24"
        for frame in (*frames, None):
            video.mux(stream.encode(None if frame is None else av.VideoFrame.from_ndarray(frame, "rgb24")))


def lucas_kanade(frames: list[np.ndarray], points: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 2"]:
    """With OpenCV's defaults."""
    greys = [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames]
    for first, second in itertools.pairwise(greys):
        points = cv2.calcOpticalFlowPyrLK(first, second, np.float32(points), None)[0]
    return points


def score_tracking() -> None:
    print_header(f"after {_LENGTH - 1} pairs", "points", "median error (px)", "within 1 px", "within 3 px")
    for speed in (2, 10):
        errors: dict[str, list[float]] = {"the recipe": [], "OpenCV's Lucas-Kanade": []}
        for clip in (layers(seed, _SIZE, _LENGTH, speed) for seed in range(_CLIPS)):
            tracks = run("tracks", clip)["tracks"]
            truth, is_seen = clip.tracks(tracks[0])
            for found, ends in zip(errors.values(), (tracks[-1], lucas_kanade(clip.frames, tracks[0])), strict=True):
                found.extend(np.linalg.norm(ends - truth[-1], axis=-1)[is_seen])
        for name, found in errors.items():
            shares = (f"{np.mean(np.array(found) < limit):.0%}" for limit in (1, 3))
            print_row(f"{speed} px a frame: {name}", f"{len(found):,}", f"{np.median(found):.2f}", *shares)


def score_depth(samples: Path) -> None:
    stem = samples / "harder/indoors/Motorcycle"
    found = run("depth", views=tuple(io.read_image(f"{stem}_{view}.png") for view in (1, 2)))
    disparity, known = io.read_disparity(f"{stem}_truth.pfm")
    truth = found["focal"] * found["baseline"] / (disparity[known] + found["offset"])
    error = abs(found["depth"][known] - truth)
    print(
        f"\nMotorcycle, {truth.min():.1f} to {truth.max():.1f} m: median error {1e3 * np.median(error):.0f} mm, "
        f"mean {1e3 * error.mean():.0f} mm; {np.mean(error < 0.02 * truth):.0%} within 2%."
    )


def draw(folder: Path) -> None:
    clip = layers(1, _SIZE, _LENGTH, 5)
    tracks = run("tracks", clip)["tracks"]
    drawn, is_seen = clip.frames[-1].copy(), clip.tracks(tracks[0])[1]
    cv2.polylines(
        drawn, np.int32(16 * tracks[:, is_seen][:, ::5].swapaxes(0, 1)).copy(), False, (255, 235, 60), 1, 16, 4
    )
    rows = {"tracks": {"first frame": clip.frames[0], "last frame, with some tracks": drawn}}
    means = (np.mean(frames, 0) / 255 for frames in (clip.frames, run("steady", clip)["steady"]))
    rows["steady"] = dict(zip(("mean of the frames", "mean of the stabilised frames"), means, strict=True))
    middle, blend = run("middle", clip)["middle"], np.mean(clip.frames[:3:2], 0) / 255
    rows["middle"] = {"mean of two frames": blend, "middle frame": middle, "truth": clip.frames[1]}

    scene = open_dataset("synthetic", split="val", scenes=SceneConfig(_SIZE, streets=1.0), task="stereo")[2]
    found = run("depth", views=(scene.frame1, scene.frame2))
    cloud, above = found["cloud"][::-1], np.full((*_SIZE, 3), 255, np.uint8)
    across, away = ((values - values.min()) / np.ptp(values) for values in cloud[:, [0, 2]].T)
    above[np.int32((1 - away) * (_SIZE[0] - 1)), np.int32(across * (_SIZE[1] - 1))] = cloud[:, 3:]
    nearness = viz.flow_to_rgb((found["depth"].max() - found["depth"])[..., None])
    rows["depth"] = {"left view": scene.frame1, "depth: red is near": nearness, "the cloud from above": above}
    for name, row in rows.items():
        io.write_image(folder / f"{name}.jpg", viz.panel([row]))


if __name__ == "__main__":
    score_tracking()
    score_depth(Path(sys.argv[1]).resolve())
    draw(Path(sys.argv[2]))
