"""Whether ground truth agrees with its frames, or was stored with another sign, order or scale."""

import heapq
import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float32

from iofpl_jax.data.sample import Flow, Sample
from iofpl_jax.data.sources import Dataset
from iofpl_jax.errors import InputError
from iofpl_jax.io.flow import known_pixels
from iofpl_jax.io.pixels import scaled
from iofpl_jax.io.threads import mapped

Vectors = Float32[np.ndarray, "points 2"]
Plane = Float32[np.ndarray, "height width"]

_POINTS, _FEWEST_POINTS, _LONGEST_SIDE = 1000, 100, 1300
_PATCH = np.mgrid[-4:5:2, -4:5:2].reshape(2, -1).T.astype(np.float32)
_MATCHED = 0.2  # One minus the correlation of two patches.
_FEWEST_WINS = 0.15
_PAIRS = 20  # Of these, one that is wrong is enough.


class Correction(NamedTuple):
    swapped: bool
    factors: tuple[float, ...]
    """For u and v, after any swap."""
    fitted: bool = False

    def applied(self, vectors: Vectors) -> Vectors:
        return vectors[..., :: -1 if self.swapped else 1] * np.array(self.factors, np.float32)

    def advice(self, file: str, stereo: bool) -> str:
        factors = dict(zip(["the disparity"] if stereo else "uv", self.factors, strict=False))
        steps = ["u and v swapped"] * self.swapped
        steps += [
            f"the sign of {name} changed" if factor == -1 else f"{name} multiplied by {factor:.6g}"
            for name, factor in factors.items()
            if factor != 1
        ]
        flags = "--swap " * self.swapped + f"--multiply={','.join(f'{each:.6g}' for each in factors.values())}"
        return (
            f"{file} does not fit its frames. It fits far better with {' and '.join(steps)}. If the files were stored "
            f"that way, correct each with: iofpl convert IN OUT.npy {flags}"
        )


def check_list(dataset: Dataset) -> None:
    """Someone's own ground truth, on evenly spread pairs. The public datasets' conventions are known."""
    indices = np.unique(np.linspace(0, len(dataset) - 1, _PAIRS if dataset.name == "list" else 0).astype(int))
    for problems in mapped(lambda index: disagreements(dataset[index], dataset.task == "stereo"), indices, 2):
        if problems:
            raise InputError(problems[0])


def disagreements(sample: Sample, stereo: bool) -> list[str]:
    """A sentence for each of its flows that a correction would make far better."""
    first, second = _grey(sample.frame1), _grey(sample.frame2)
    flows = {"truth": (first, second, sample.flow), "backward": (second, first, sample.backward)}
    return [
        correction.advice(sample.files.get(role, sample.name), stereo)
        for role, (start, end, flow) in flows.items()
        if flow is not None and (correction := _correction(start, end, flow, stereo))
    ]


def _grey(frame: np.ndarray) -> Plane:
    grey = cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY)
    for _ in range((max(grey.shape) // _LONGEST_SIDE).bit_length()):
        grey = cv2.pyrDown(grey)
    return cv2.GaussianBlur(scaled(grey), (3, 3), 0)


def _correction(first: Plane, second: Plane, flow: Flow, stereo: bool) -> Correction | None:
    places = np.random.default_rng(0).integers(flow.shape[1::-1], size=(32 * _POINTS, 2))
    truth = flow[places[:, 1], places[:, 0]]
    places = places[known_pixels(truth) & truth.any(-1)][:_POINTS]  # No convention changes a zero.
    if len(places) < _FEWEST_POINTS or min(first.shape) < 16:
        return None
    shrink = 2 ** (max(flow.shape) // _LONGEST_SIDE).bit_length()
    truth, places = flow[places[:, 1], places[:, 0]] / np.float32(shrink), (places / shrink).astype(np.float32)
    own = _patches(first, places)

    def mismatch(vectors: Vectors) -> np.ndarray:
        return 1 - (own[: len(vectors)] * _patches(second, places[: len(vectors)] + vectors)).sum(-1)

    def cost(points: int, correction: Correction) -> float:
        """A scale that was fitted must earn its freedom."""
        return mismatch(correction.applied(truth[:points])).clip(max=0.5).mean() * (1.1 if correction.fitted else 1)

    rough = _at(_rough_flow(first, second), places[None])[0]
    likely = heapq.nsmallest(4, _candidates(truth, rough, flow.shape[1::-1], stereo), partial(cost, _FEWEST_POINTS))
    best = min(likely, key=partial(cost, _POINTS))
    corrected = best.applied(truth)
    moves = np.linalg.norm(corrected - truth, axis=-1).mean() > 0.2 * np.linalg.norm(corrected, axis=-1).mean()
    found, given, still = map(mismatch, (corrected, truth, 0 * truth))
    # Beating zero flow too rules out a match with the sensor's pattern, or with an overlay.
    return best if moves and _wins(found, given, majority=6) and _wins(found, still, majority=2) else None


def _wins(mismatch: np.ndarray, other: np.ndarray, majority: float) -> bool:
    """By a vote of the points that tell. Flat, noisy and occluded ones abstain."""
    wins, losses = (np.mean((a < _MATCHED) & (2 * a + 0.01 < b)) for a, b in ((mismatch, other), (other, mismatch)))
    return wins > max(_FEWEST_WINS, majority * losses)


def _candidates(truth: Vectors, rough: Vectors, size: tuple[int, ...], stereo: bool) -> Iterator[Correction]:
    """Every sign and order at the usual scales, and at any other that a `rough` flow suggests."""
    sides = np.array(size[:1] * 2 if stereo else size)
    # Flow is also kept in shares of the frame's sides. The last is Virtual KITTI's PNG, read as KITTI's.
    usual: list = [*([each, each] for each in (1, 2, 0.5, 4, 0.25, 20, 0.05)), sides, sides / 2, (sides - 1) / 512]
    for swapped in (False,) if stereo else (False, True):
        stored = Correction(swapped, (1, 1)).applied(truth)
        u, v = (_ratio(rough[:, axis], stored[:, axis]) for axis in range(2))
        for index, scale in enumerate([*usual, [u, u], [v, v], [u, v]]):
            for signs in itertools.product((1, -1), repeat=2):
                yield Correction(swapped, tuple(np.multiply(scale, signs).tolist()), fitted=index >= len(usual))


def _ratio(rough: np.ndarray, stored: np.ndarray) -> float:
    telling = abs(stored) > np.median(abs(stored)) / 2
    return abs(float(np.median(rough[telling] / stored[telling]))) if telling.any() else 1.0


def _patches(grey: Plane, places: Vectors) -> Float32[np.ndarray, "points 25"]:
    """Each with zero mean and unit length, so that the lighting does not matter."""
    patches = _at(grey, places[:, None] + _PATCH)
    patches -= patches.mean(-1, keepdims=True)
    return patches / (np.linalg.norm(patches, axis=-1, keepdims=True) + 1e-5 * grey[::8, ::8].std() + 1e-12)


def _rough_flow(first: Plane, second: Plane) -> Flow:
    frames = np.split(cv2.normalize(np.vstack([first, second]), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U), 2)
    frames = [cv2.copyMakeBorder(each, 0, max(64 - len(each), 0), 0, 48, cv2.BORDER_REPLICATE) for each in frames]
    return cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST).calc(*frames, None)  # It crashes on thin frames.


def _at(image: np.ndarray, places: Vectors) -> np.ndarray:
    return cv2.remap(image, places.clip(-1e4, 1e4), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
