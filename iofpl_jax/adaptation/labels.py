"""Labels that are better than the model that makes them: its flow in several views, weighted by its confidence."""

from pathlib import Path

import cv2
import jax
import numpy as np
from jaxtyping import Float32
from tqdm.auto import tqdm

from iofpl_jax import io
from iofpl_jax.adaptation.selection import TrainingPair
from iofpl_jax.data.sample import Flow, Mask
from iofpl_jax.errors import InputError
from iofpl_jax.inference import Estimator
from iofpl_jax.io.files import write_bytes
from iofpl_jax.io.images import as_frame
from iofpl_jax.losses import FilterConfig, filter_pseudo_labels

Plane = Float32[np.ndarray, "height width"]

# Each is a zoom, and whether it is mirrored. None is upside down, where a model that knows floors does worse.
_VIEWS = ((1, False), (1, True), (2, False))
_LEAST_KEPT = 0.02  # A pair with fewer labels, such as one across a cut, is left out.
_FILES = ("1.png", "2.png", "forward.flo", "backward.flo")

_filter = jax.jit(filter_pseudo_labels, static_argnames="config")


def write_labels(teacher: Estimator, pairs: list[TrainingPair], filters: FilterConfig, listing: Path) -> float:
    """Write a list dataset, going on from any pairs that are done. Returns the share of pixels with a label."""
    lines, shares = [], []
    for number, pair in enumerate(tqdm(pairs, desc="Labelling", unit="pair")):
        names = [f"pairs/{number:04d}_{ending}" for ending in _FILES]
        paths = [listing.parent / name for name in names]
        if not all(path.exists() for path in paths):
            for path, frame in zip(paths[:2], (pair.first, pair.second), strict=True):
                io.write_image(path, frame)
            for path, (flow, keep) in zip(paths[2:], label(teacher, pair, filters), strict=True):
                io.write_flow(path, flow, keep)
        shares.append(io.read_flow(paths[2])[1].mean())
        lines += [" ".join(names) + "\n"] * int(shares[-1] >= _LEAST_KEPT)
    if not lines:
        raise InputError(
            "The model is sure of almost no flow in this footage, so there is nothing to learn from. "
            "If the frames are large or the motion is fast, try --max-side."
        )
    write_bytes(listing, "".join(lines).encode())
    return float(np.mean(shares))


def label(teacher: Estimator, pair: TrainingPair, filters: FilterConfig) -> list[tuple[Flow, Mask]]:
    """The forward and the backward flow, each with the pixels that pass the paper's filters."""
    frames = [as_frame(pair.first), as_frame(pair.second)]
    both = [merged_flow(teacher, *frames[::step]) for step in (1, -1)]
    labels = []
    for step in (1, -1):
        (flow, confidence), (opposite, _) = both[::step]
        no_truth = (flow, np.zeros(flow.shape[:2], bool))
        keep, _ = _filter(*frames[::step], flow, opposite, confidence, *no_truth, config=filters)
        labels.append((flow, np.asarray(keep)))
    return labels


def merged_flow(teacher: Estimator, first: np.ndarray, second: np.ndarray) -> tuple[Flow, Plane]:
    """Each view counts by the inverse square of the error that it expects."""
    flows, doubts = map(np.stack, zip(*(_seen(teacher, first, second, *view) for view in _VIEWS), strict=True))
    weights = doubts**-2 / (doubts**-2).sum(0)
    return (weights[..., None] * flows).sum(0), 1 / (1 + (weights * doubts).sum(0))


def _seen(teacher: Estimator, first: np.ndarray, second: np.ndarray, zoom: int, mirrored: bool) -> tuple[Flow, Plane]:
    """One view's flow, and its doubt: 1 / confidence − 1, which grows with the expected error. Both at true size."""
    size, step = first.shape[1::-1], -1 if mirrored else 1
    frames = (
        cv2.resize(frame, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_LANCZOS4)[:, ::step].clip(0, 1)
        for frame in (first, second)
    )
    result = teacher(*frames)
    confidence = np.ones_like(result.flow[..., 0]) if result.confidence is None else result.confidence
    flow, doubt = (
        cv2.resize(field, size, interpolation=cv2.INTER_AREA)[:, ::step] / zoom
        for field in (result.flow, 1 / confidence.clip(1e-4, 1 - 1e-4) - 1)
    )
    return flow * np.array([step, 1], np.float32), doubt
