"""The error on small, fast objects, which the paper says that sampling and max-pooling recover."""

import itertools
import warnings

import numpy as np
from jaxtyping import Bool
from numpy.lib.stride_tricks import sliding_window_view

from iofpl_jax.data import Dataset
from iofpl_jax.data.sample import Flow
from iofpl_jax.evaluation.scoring import read_ahead
from iofpl_jax.inference import Estimator

_CELL, _WINDOW_CELLS = 4, 9
_LEAST_SPEED = 5.0


def small_fast_pixels(truth: Flow) -> Bool[np.ndarray, "height width"]:
    """Where the flow is over 5 px from its median over 36 × 36 pixels: small or thin things, and sharp corners.

    The medians are those of the nine nearest cells, so that the straight edge of a large object does not count.
    """
    margin = _WINDOW_CELLS // 2 + 1
    cells = np.pad(truth[::_CELL, ::_CELL], ((margin, margin), (margin, margin), (0, 0)), mode="edge")
    with warnings.catch_warnings(action="ignore"):  # Sparse ground truth leaves some windows empty.
        median = np.nanmedian(sliding_window_view(cells, (_WINDOW_CELLS,) * 2, axis=(0, 1)), axis=(-2, -1))
    median, (height, width, _) = median.repeat(_CELL, 0).repeat(_CELL, 1), truth.shape
    shifts = itertools.product((0, _CELL, 2 * _CELL), repeat=2)
    distances = [np.linalg.norm(truth - median[y : y + height, x : x + width], axis=-1) for y, x in shifts]
    return np.fmin.reduce(distances) > _LEAST_SPEED


def small_fast_error(estimator: Estimator, dataset: Dataset) -> float | None:
    """The mean end-point error over all such pixels of the dataset, or None if it has none."""
    total, count = 0.0, 0
    for sample in read_ahead(dataset, range(len(dataset))):
        assert sample.flow is not None
        if (chosen := small_fast_pixels(sample.flow)).any():
            errors = np.linalg.norm((estimator(sample.frame1, sample.frame2).flow - sample.flow)[chosen], axis=-1)
            total, count = total + float(errors.sum()), count + len(errors)
    return total / count if count else None
