"""One colour scale for a whole clip, from a few of its pairs."""

import contextlib
import heapq
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.inference import Result
from iofpl_jax.io.flow import known_pixels
from iofpl_jax.io.images import Frame, as_frame, read_image
from iofpl_jax.io.pixels import in_one_range
from iofpl_jax.viz.colours import SMALLEST_SCALE

_SPREAD, _LIVELIEST = 4, 3  # How many pairs of each sort.
_THUMBNAIL = (96, 64)
_LEAST_LIKENESS = 0.5  # Across a cut, the frames' correlation is mostly below this.
_LEAST_MATCHED = 0.4


def telling_pairs(clip: Clip) -> list[FramePair]:
    """Some spread evenly, and those that change most without being cuts, so that brief motion is among them."""
    spread: list[FramePair] = []
    liveliest: list[tuple[float, FramePair]] = []
    last, second = None, np.empty(0, np.float32)
    with contextlib.suppress(InputError):  # Writing reports a bad frame, after the pairs before it.
        for pair in clip.pairs():
            first = second if pair.first is last else _thumbnail(pair.first)
            last, second = pair.second, _thumbnail(pair.second)
            if pair.position * _SPREAD >= len(spread) * clip.length and len(spread) < _SPREAD:
                spread.append(pair)
            elif cv2.matchTemplate(first, second, cv2.TM_CCOEFF_NORMED).item() > _LEAST_LIKENESS:
                change = float(np.square(first - second).mean())
                liveliest = heapq.nlargest(_LIVELIEST, [*liveliest, (change, pair)], key=lambda entry: entry[0])
    return [*spread, *(pair for _, pair in liveliest)]


def _thumbnail(source: Path | Frame) -> Float32[np.ndarray, "height width"]:
    frame = read_image(source) if isinstance(source, Path) else source
    return cv2.resize(
        as_frame(np.nan_to_num(in_one_range(frame, frame, holes=True)[0], posinf=0, neginf=0)),
        _THUMBNAIL,
        interpolation=cv2.INTER_AREA,
    ).mean(-1)


def scale_of(results: Iterable[Result]) -> float:
    """The top speed of the pixels whose two flows agree. A pair with few of those is a cut, and does not count."""
    speeds = [SMALLEST_SCALE]
    with contextlib.suppress(InputError):
        for result in results:
            known = known_pixels(result.flow)
            matched = known if result.task == "stereo" else known & ~result.occlusion
            if matched[known].mean() > _LEAST_MATCHED:
                speeds.append(float(np.percentile(np.linalg.norm(result.flow[matched], axis=-1), 99.8)))
    return max(speeds)
