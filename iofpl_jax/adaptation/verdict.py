"""Whether adapting helped, judged without ground truth: by how well each flow brings one frame onto the other."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Float32

from iofpl_jax import io, viz
from iofpl_jax.adaptation.selection import TrainingPair
from iofpl_jax.data.sample import Flow
from iofpl_jax.inference import Estimator
from iofpl_jax.viz.colours import colour_scale

Plane = Float32[np.ndarray, "height width"]

_SURROUNDINGS = 3.0  # A Gaussian's deviation, in pixels.
_NOISE = 2.0  # Grey levels.
_MARGIN = 0.005  # A smaller share of change counts as none.


@dataclass(frozen=True)
class Verdict:
    """What `adapt` returns. In a notebook, it shows its picture.

    Attributes:
        before, after: the mean mismatch of the held-back pairs after warping, from 0 to 1.
        pairs: how many were held back.
        picture: the file that shows both flows.

    >>> Verdict(before=0.2, after=0.1, pairs=4, picture=Path("before_after.png")).worse
    False
    """

    before: float
    after: float
    pairs: int
    picture: Path

    @property
    def worse(self) -> bool:
        return self.after > (1 + _MARGIN) * self.before

    def __str__(self) -> str:
        if self.worse:
            outcome = "The adapted model is WORSE, so the output holds the model that you started from."
        elif self.after < (1 - _MARGIN) * self.before:
            outcome = "The adapted model is better."
        else:
            outcome = "The adapted model is no better and no worse by this score."
        held = f"{self.pairs} held-back pair{'s' * (self.pairs > 1)}"
        return f"Mismatch after warping, on {held}: {self.before:.4f} before, {self.after:.4f} after. {outcome}"

    def _repr_png_(self) -> bytes:
        return self.picture.read_bytes()


def judge(start: Estimator, adapted: Estimator, pairs: list[TrainingPair], picture: Path) -> Verdict:
    """Both are scored on the same pixels: those that neither sends out of the frame."""
    scores, rows = [], []
    for pair in pairs:
        flows = [estimator(pair.first, pair.second).flow for estimator in (start, adapted)]
        maps = np.stack([mismatch(pair, flow) for flow in flows])
        common = np.isfinite(maps).all(0)
        scores.append(maps[:, common].mean(1) if common.any() else np.ones(2))
        scale, change = colour_scale(flows[0]), flows[1] - flows[0]
        rows.append(
            {
                pair.name: pair.first,
                f"before: mismatch {scores[-1][0]:.4f}": viz.flow_to_rgb(flows[0], scale),
                f"after: mismatch {scores[-1][1]:.4f}": viz.flow_to_rgb(flows[1], scale),
                f"change (full at {colour_scale(change):.2f} px)": viz.flow_to_rgb(change),
            }
        )
    io.write_image(picture, viz.panel(rows))
    before, after = np.mean(scores, axis=0).tolist()
    return Verdict(before, after, len(pairs), picture)


def mismatch(pair: TrainingPair, flow: Flow) -> Plane:
    """Of the frames' detail, so that lighting counts for little, and bounded, as occlusion should. NaN outside."""
    y, x = np.indices(flow.shape[:2], np.float32) + np.moveaxis(flow, -1, 0)[::-1]
    first, second = (cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY).astype(np.float32) for frame in (pair.first, pair.second))
    warped = cv2.remap(_detail(second), x, y, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE)
    squared = np.square(_detail(first) - warped)
    inside = (x > -0.5) & (x < x.shape[1] - 0.5) & (y > -0.5) & (y < y.shape[0] - 0.5)
    return np.where(inside, squared / (1 + squared), np.float32(np.nan))


def _detail(grey: Plane) -> Plane:
    detail = grey - cv2.GaussianBlur(grey, (0, 0), _SURROUNDINGS)
    return detail / np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), _SURROUNDINGS) + _NOISE**2)
