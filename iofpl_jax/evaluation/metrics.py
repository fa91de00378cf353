"""The benchmarks' metrics. Each pair is reduced to a tally of sums, from which any way of averaging follows."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float64

from iofpl_jax.data.sample import Flow, Sample, Task
from iofpl_jax.io.flow import known_pixels

SPEED_EDGES = (0, 1, 2, 5, 10, 20, 40, 80, 160, np.inf)  # The bins of the error histogram.
_BINS = [f"{low}-{high}" for low, high in itertools.pairwise(SPEED_EDGES)]
_REGIONS = ("all", "visible", "occluded", "background", "foreground", "slow", "medium", "fast", *_BINS)
_PIXELS, _ERROR, _OVER_3PX, _OUTLIERS = range(4)

TALLY_SHAPE = (len(_REGIONS), 4)
Tally = Float64[np.ndarray, "regions 4"]
Tallies = Float64[np.ndarray, "pairs regions 4"]


def tally(flow: Flow, sample: Sample) -> Tally:
    """For each region: its valid pixels, their summed error, and how many break the 2012 and the 2015 rule."""
    assert sample.flow is not None
    field = sample.flow if sample.fine_flow is None else _nearest(flow, sample.fine_flow)
    valid = known_pixels(field)
    truth = field[valid].astype(np.float64)
    error, speed = np.hypot(*(flow[valid] - truth).T), np.hypot(*truth.T)
    over_3px = ~(error <= 3)  # So that a prediction of NaN counts as wrong.
    columns = (None, error, over_3px, over_3px & ~(error <= 0.05 * speed))

    def by_class(classes: np.ndarray | None, count: int) -> np.ndarray:
        if classes is None:
            return np.zeros((count, 4))
        return np.stack([np.bincount(classes, column, count) for column in columns], axis=-1)

    bins = by_class(np.digitize(speed, SPEED_EDGES[1:-1]), len(_BINS))
    masks = [by_class(None if mask is None else mask[valid], 2) for mask in (sample.occluded, sample.foreground)]
    return np.concatenate([bins.sum(0, keepdims=True), *masks, by_class((speed >= 10) + (speed > 40) * 1, 3), bins])


def _nearest(flow: Flow, fine: Flow) -> Flow:
    """Spring's rule: of each pixel's four true values, the one that is nearest to its prediction."""
    choices = np.stack([fine[y::2, x::2] for y in range(2) for x in range(2)])
    distances = np.nan_to_num(np.square(choices - flow).sum(-1, keepdims=True), nan=np.inf)
    return np.take_along_axis(choices, distances.argmin(0)[None], 0)[0]


def _mean(tallies: Tallies, region: str, column: int, *, pooled: bool) -> float | None:
    """Over all pixels together, or per image and then over images. Rates are in percent."""
    rows = tallies[:, _REGIONS.index(region)]
    rows = rows[rows[:, _PIXELS] > 0]
    if not len(rows):
        return None
    mean = rows[:, column].sum() / rows[:, _PIXELS].sum() if pooled else (rows[:, column] / rows[:, _PIXELS]).mean()
    return float(mean if column == _ERROR else 100 * mean)


def summarize(tallies: Tallies, dataset: str, task: Task) -> dict[str, float]:
    """The metrics of `dataset`'s benchmark. One whose pixels or masks are absent is left out."""
    outliers = "fl" if task == "flow" else "d1"
    # name: (region, column, pooled)
    rules = {"epe": ("all", _ERROR, dataset == "sintel"), f"{outliers}_all": ("all", _OUTLIERS, True)}
    if dataset.startswith("kitti"):
        rules |= {"epe_noc": ("visible", _ERROR, False), f"{outliers}_noc": ("visible", _OUTLIERS, True)}
    else:
        rules |= {"epe_matched": ("visible", _ERROR, True), "epe_unmatched": ("occluded", _ERROR, True)}
    if dataset == "kitti2012":
        rules |= {"out_all": ("all", _OVER_3PX, False), "out_noc": ("visible", _OVER_3PX, False)}
    if dataset == "kitti2015":
        rules |= {f"{outliers}_bg": ("background", _OUTLIERS, True), f"{outliers}_fg": ("foreground", _OUTLIERS, True)}
    if dataset == "sintel":
        rules |= {
            "s0_10": ("slow", _ERROR, True),
            "s10_40": ("medium", _ERROR, True),
            "s40_plus": ("fast", _ERROR, True),
        }
    means = {name: _mean(tallies, region, column, pooled=pooled) for name, (region, column, pooled) in rules.items()}
    return {name: mean for name, mean in means.items() if mean is not None}


def valid_pixels(tallies: Tallies) -> int:
    return int(tallies[:, 0, _PIXELS].sum())


def histogram(tallies: Tallies) -> list[dict[str, Any]]:
    """The error by the true flow's length (supplement, section C.3)."""
    return [
        {
            "speed": name.replace("-inf", "+"),
            "pixels": int(tallies[:, _REGIONS.index(name), _PIXELS].sum()),
            "epe": _mean(tallies, name, _ERROR, pooled=True),
            "outliers": _mean(tallies, name, _OUTLIERS, pooled=True),
        }
        for name in _BINS
    ]
