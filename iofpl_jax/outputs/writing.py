"""Writing a clip's results: flow files, pictures, videos or a series of velocities, with extras beside them."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax import io, viz
from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.inference import Result
from iofpl_jax.io.exposure import well_exposed
from iofpl_jax.io.flow import write_field
from iofpl_jax.io.images import as_frame
from iofpl_jax.io.pixels import to_uint8
from iofpl_jax.io.video import video_writer
from iofpl_jax.outputs.scale import scale_of, telling_pairs
from iofpl_jax.outputs.targets import Target
from iofpl_jax.outputs.velocities import Calibration, velocity_writer
from iofpl_jax.viz.colours import Picture, colour_scale

Predict = Callable[[Iterable[FramePair]], Iterator[tuple[FramePair, Result]]]

_log = logging.getLogger(__name__)


def write_clip(
    predict: Predict, clip: Clip, targets: list[Target], scale: float | None, calibration: Calibration
) -> int:
    """Stream the clip through the model, and return the number of pairs."""
    coloured = any(target.form in ("picture", "video") and target.content in ("flow", "backward") for target in targets)
    if coloured and scale is None and clip.length > 1:
        scale = scale_of(result for _, result in predict(telling_pairs(clip)))

    appending: dict[Target, Callable] = {}
    sizes, count, expected = set(), 0, 0
    with contextlib.ExitStack() as open_files:
        predicted = predict(clip.pairs())
        for pair, result in tqdm(predicted, total=clip.length, unit="pair", disable=None if clip.length > 1 else True):
            sizes.add(size := result.flow.shape[:2])
            for target in targets:
                path = target.file_for(pair.name)
                if target.form == "values":
                    write_field(path, _field(result, target.content))
                elif target.form == "picture":
                    io.write_image(path, _picture(pair, result, target.content, scale))
                elif len(sizes) > 1:
                    raise InputError(f"The frames change size at {pair.name}, so they cannot make one {target.form}.")
                elif target.form == "series":
                    if target not in appending:
                        writer = velocity_writer(path, targets[1].file_for(""), size, clip.pairing, calibration)
                        appending[target] = open_files.enter_context(writer)
                    appending[target](result)
                elif target.form == "video":
                    if target not in appending:
                        appending[target] = open_files.enter_context(video_writer(path, clip.rate, size))
                    for _ in range(expected, pair.position):  # Black, as unknown flow is, keeps the timing.
                        appending[target](np.zeros((*size, 3), np.uint8))
                    appending[target](_picture(pair, result, target.content, scale))
            count, expected = count + 1, pair.position + 1
    for loss in clip.losses():
        _log.warning("%s", loss)
    return count


def _field(result: Result, content: str) -> np.ndarray:
    if content == "backward" and result.task == "stereo":
        return result.backward[..., :1]  # The right view's disparity.
    if content != "flow":
        return np.atleast_3d(getattr(result, content))
    return result.disparity[..., None] if result.task == "stereo" else result.flow


def _picture(pair: FramePair, result: Result, content: str, scale: float | None) -> Picture:
    if content == "arrows":
        return viz.draw_arrows(well_exposed(*(as_frame(np.nan_to_num(frame)) for frame in pair.read()))[0], result.flow)
    if content in ("confidence", "occlusion"):
        return to_uint8(as_frame(getattr(result, content).astype(np.float32)))
    return viz.flow_to_rgb(_field(result, content), scale or colour_scale(result.flow))
