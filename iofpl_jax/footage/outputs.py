"""What `iofpl predict` writes: flow files, pictures or videos, with extras beside them."""

import contextlib
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax import io, viz
from iofpl_jax.errors import InputError
from iofpl_jax.footage.clips import Clip, FramePair
from iofpl_jax.footage.targets import Target
from iofpl_jax.inference.result import Result
from iofpl_jax.io.flow import write_field
from iofpl_jax.io.images import as_frame, to_uint8
from iofpl_jax.io.video import video_writer
from iofpl_jax.viz.colours import Picture, colour_scale

Predict = Callable[[FramePair], Result]

_SCALE_SAMPLES = 6


def write_clip(predict: Predict, clip: Clip, targets: list[Target], scale: float | None) -> int:
    """Stream the clip through the model, and return the number of pairs."""
    _check_inputs_are_safe(clip, targets)
    coloured = any(target.form != "values" and target.content in ("flow", "backward") for target in targets)
    if coloured and scale is None and clip.length > 1:
        samples = itertools.islice(clip.pairs(), 0, None, -(-clip.length // _SCALE_SAMPLES))
        scale = max(colour_scale(predict(pair).flow) for pair in samples)

    videos: dict[Target, Callable[[Picture], None]] = {}
    sizes, count = set(), 0
    with contextlib.ExitStack() as open_videos:
        for pair in tqdm(clip.pairs(), total=clip.length, unit="pair", disable=None if clip.length > 1 else True):
            result = predict(pair)
            sizes.add(size := result.flow.shape[:2])
            for target in targets:
                path = target.file_for(pair.name)
                if target.form == "values":
                    write_field(path, _field(result, target.content))
                elif target.form == "picture":
                    io.write_image(path, _picture(pair, result, target.content, scale))
                elif len(sizes) > 1:
                    raise InputError(f"The frames change size at {pair.name}, so they cannot make one video.")
                else:
                    if target not in videos:
                        videos[target] = open_videos.enter_context(video_writer(path, clip.rate, size))
                    videos[target](_picture(pair, result, target.content, scale))
            count += 1
    return count


def _field(result: Result, content: str) -> np.ndarray:
    if content == "backward":
        return result.backward
    return result.disparity[..., None] if result.task == "stereo" else result.flow


def _picture(pair: FramePair, result: Result, content: str, scale: float | None) -> Picture:
    if content == "arrows":
        return viz.draw_arrows(as_frame(pair.first), result.flow)
    if content in ("confidence", "occlusion"):
        return to_uint8(as_frame(getattr(result, content).astype(np.float32)))
    return viz.flow_to_rgb(_field(result, content), scale or colour_scale(result.flow))


def _check_inputs_are_safe(clip: Clip, targets: list[Target]) -> None:
    """Before anything is written, and by file identity, so that links and other spellings count too."""

    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    inputs = set(map(identity, clip.files))
    names = {name for path in clip.files for name in (path.stem, path.name)}
    for path in {target.file_for(name) for target in targets for name in names}:
        if path.exists() and identity(path) in inputs:
            raise InputError(f"Writing {path} would overwrite an input. Choose another output with -o.")
