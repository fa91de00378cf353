"""What `iofpl predict` writes: flow files, pictures or videos, with extras beside them."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax import io, viz
from iofpl_jax.errors import InputError
from iofpl_jax.footage.clips import Clip, FramePair
from iofpl_jax.footage.targets import Target
from iofpl_jax.footage.threads import ahead
from iofpl_jax.inference import Estimator, Result, streams
from iofpl_jax.io.flow import write_field
from iofpl_jax.io.images import as_frame, to_uint8
from iofpl_jax.io.video import video_writer
from iofpl_jax.viz.colours import Picture, colour_scale

_SCALE_SAMPLES = 6


def write_clip(
    estimator: Estimator, clip: Clip, targets: list[Target], scale: float | None, max_side: int | None
) -> int:
    """Stream the clip through the model, and return the number of pairs."""
    _check_inputs_are_safe(clip, targets)
    coloured = any(target.form != "values" and target.content in ("flow", "backward") for target in targets)
    if coloured and scale is None and clip.length > 1:
        samples = itertools.islice(clip.pairs(), 0, None, -(-clip.length // _SCALE_SAMPLES))
        scale = max(colour_scale(result.flow) for _, result in _predicted(estimator, samples, max_side))

    videos: dict[Target, Callable[[Picture], None]] = {}
    sizes, count = set(), 0
    with contextlib.ExitStack() as open_videos:
        predicted = _predicted(estimator, clip.pairs(), max_side)
        for pair, result in tqdm(predicted, total=clip.length, unit="pair", disable=None if clip.length > 1 else True):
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


def _predicted(
    estimator: Estimator, pairs: Iterator[FramePair], max_side: int | None
) -> Iterator[tuple[FramePair, Result]]:
    """A thread decodes the next frames and the device predicts the next pair, while the caller writes."""
    begun: collections.deque[FramePair] = collections.deque()

    def sources() -> Iterator[tuple[Any, Any]]:
        for pair in pairs:
            begun.append(pair)
            yield pair.first, pair.second

    with contextlib.closing(ahead(streams.read_pairs(sources(), max_side))) as frames:
        for result in streams.results(estimator.config, estimator.variables, frames):
            yield begun.popleft(), result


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
