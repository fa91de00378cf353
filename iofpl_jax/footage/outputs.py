"""What `iofpl predict` writes: flow files, pictures or videos, with extras beside them."""

import collections
import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax import io, viz
from iofpl_jax.errors import InputError
from iofpl_jax.footage import guards
from iofpl_jax.footage.clips import Clip, FramePair
from iofpl_jax.footage.scale import scale_of, telling_pairs
from iofpl_jax.footage.targets import Target
from iofpl_jax.inference import Estimator, Result, streams
from iofpl_jax.inference.pairs import read_pairs
from iofpl_jax.io.exposure import well_exposed
from iofpl_jax.io.flow import write_field
from iofpl_jax.io.images import as_frame
from iofpl_jax.io.pixels import to_uint8
from iofpl_jax.io.threads import ahead
from iofpl_jax.io.video import Video, video_writer
from iofpl_jax.viz.colours import Picture, colour_scale

_log = logging.getLogger(__name__)


def write_clip(
    estimator: Estimator, clip: Clip, targets: list[Target], scale: float | None, max_side: int | None
) -> int:
    """Stream the clip through the model, and return the number of pairs."""
    guards.check_targets(clip, targets)
    coloured = any(target.form != "values" and target.content in ("flow", "backward") for target in targets)
    if coloured and scale is None and clip.length > 1:
        scale = scale_of(result for _, result in _predicted(estimator, iter(telling_pairs(clip)), max_side))

    videos: dict[Target, Callable[[Picture], None]] = {}
    sizes, written, count, expected = set(), set(), 0, 0
    with contextlib.ExitStack() as open_videos:
        predicted = _predicted(estimator, clip.pairs(), max_side)
        for pair, result in tqdm(predicted, total=clip.length, unit="pair", disable=None if clip.length > 1 else True):
            sizes.add(size := result.flow.shape[:2])
            for target in targets:
                written.add(path := target.file_for(pair.name))
                if target.form == "values":
                    write_field(path, _field(result, target.content))
                elif target.form == "picture":
                    io.write_image(path, _picture(pair, result, target.content, scale))
                elif len(sizes) > 1:
                    raise InputError(f"The frames change size at {pair.name}, so they cannot make one video.")
                else:
                    if target not in videos:
                        videos[target] = open_videos.enter_context(video_writer(path, clip.rate, size))
                    for _ in range(expected, pair.position):  # Black, as unknown flow is, keeps the timing.
                        videos[target](np.zeros((*size, 3), np.uint8))
                    videos[target](_picture(pair, result, target.content, scale))
            count, expected = count + 1, pair.position + 1
    for video in clip.videos:
        _report_losses(video, clip.lost.get(video.path, set()))
    guards.report_other_results(clip, targets, written)
    return count


def _report_losses(video: Video, lost: set[int]) -> None:
    if lost:
        _log.warning(
            "%s has damaged frames, counting from 0: %s. Their pairs have no flow, and the frames around them, "
            "up to the next keyframe, may be wrong.",
            video.path,
            _listed(sorted(lost)),
        )
    if gaps := video.gaps():
        _log.warning("%s skips time after these frames, so some may be missing: %s.", video.path, _listed(gaps))
    if video.claimed_length > video.length:
        _log.warning("%s ends after %d frames, but claims about %d.", video.path, video.length, video.claimed_length)


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:20])) + ", …" * (len(numbers) > 20)


def _predicted(
    estimator: Estimator, pairs: Iterator[FramePair], max_side: int | None
) -> Iterator[tuple[FramePair, Result]]:
    """A thread decodes the next frames and the device predicts the next pair, while the caller writes."""
    begun: collections.deque[FramePair] = collections.deque()

    def sources() -> Iterator[tuple[Any, Any]]:
        for pair in pairs:
            begun.append(pair)
            yield pair.first, pair.second

    with contextlib.closing(ahead(read_pairs(sources(), max_side))) as frames:
        for result in streams.results(estimator.config, estimator.variables, frames):
            yield begun.popleft(), result


def _field(result: Result, content: str) -> np.ndarray:
    if content == "backward":
        return result.backward
    return result.disparity[..., None] if result.task == "stereo" else result.flow


def _picture(pair: FramePair, result: Result, content: str, scale: float | None) -> Picture:
    if content == "arrows":
        return viz.draw_arrows(well_exposed(*map(as_frame, pair.read()))[0], result.flow)
    if content in ("confidence", "occlusion"):
        return to_uint8(as_frame(getattr(result, content).astype(np.float32)))
    return viz.flow_to_rgb(_field(result, content), scale or colour_scale(result.flow))
