"""Whether a model's confidence means on real pairs what it claims. Also draws calibration.png.

python -m benchmarks.calibration DATA [MODEL]
"""

import itertools
import sys

import numpy as np
from jaxtyping import Float

import iofpl_jax
from benchmarks.real_pairs import STEREO_SETS, errors, real_sets
from benchmarks.timing import print_header, print_row
from iofpl_jax.data import Sample
from iofpl_jax.inference import Estimator
from iofpl_jax.inference.prediction import HALF_CONFIDENCE_ERROR
from iofpl_jax.viz.plots import figure

_EDGES = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 1)
_FEWEST_PIXELS = 200

Pixels = Float[np.ndarray, "2 pixels"]  # Confidence, and error.


def _pixels(estimator: Estimator, sample: Sample) -> Pixels:
    result = estimator(sample.frame1, sample.frame2)
    assert result.confidence is not None and sample.flow is not None
    known = np.isfinite(sample.flow[..., 0])
    return np.stack([result.confidence[known], errors(result.flow, sample, estimator.config.task == "stereo")])


def _bins(pixels: Pixels) -> list[Pixels]:
    return [pixels[:, (pixels[0] > low) & (pixels[0] <= high)] for low, high in itertools.pairwise(_EDGES)]


def _claimed(pixels: Pixels) -> float:
    return HALF_CONFIDENCE_ERROR * (1 / np.median(pixels[0]) - 1)


def main(root: str, model: str | None = None) -> None:
    estimator = iofpl_jax.load(model)
    sets = {
        name: np.hstack([_pixels(estimator, sample) for sample in pairs])
        for name, pairs in real_sets(root).items()
        if (name in STEREO_SETS) == (estimator.config.task == "stereo")
    }
    with figure("calibration.png") as (axes,):
        for name, pixels in sets.items():
            bins = [each for each in _bins(pixels) if each.shape[1] >= _FEWEST_PIXELS]
            axes.loglog([*map(_claimed, bins)], [np.median(each[1]) for each in bins], "o-", label=name)
        axes.axline((0.1, 0.1), (1, 1), color="grey", linestyle="--")
        axes.set(xlabel="the error that the confidence claims (px)", ylabel="median error (px)")

    everything = np.hstack([*sets.values()])
    print_header("confidence", "pixels", "claimed error", "median error", "mean error", "over 3 px")
    for (low, high), each in zip(itertools.pairwise(_EDGES), _bins(everything), strict=True):
        figures = (f"{value:.2f}" for value in (_claimed(each), np.median(each[1]), each[1].mean()))
        print_row(f"{low} to {high}", f"{each.size / everything.size:.0%}", *figures, f"{(each[1] > 3).mean():.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
