"""Where a model's error lies: by kind of pixel, on held-back synthetic scenes and on any list files of real pairs.

python -m benchmarks.kinds CHECKPOINT [LIST ...]
"""

import sys
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Bool

import iofpl_jax
from benchmarks.timing import print_header, print_row
from iofpl_jax.data import Dataset, Sample, open_dataset
from iofpl_jax.data.synthetic import SceneConfig
from iofpl_jax.inference import Estimator

SCENES = SceneConfig((256, 448), 0.25, validation_pairs=300, traffic=0.3, action=0.3, streets=0.25, clutter=0.15)
KINDS = ("all", "occluded", "leaving the frame", "textureless", "under 10 px", "10 to 40 px", "over 40 px")
_WINDOW, _FLAT = (15, 15), 2.0  # Textureless: a deviation of under two grey levels within the window.


def masks(sample: Sample) -> list[Bool[np.ndarray, "height width"]]:
    """One for each of `KINDS`. They overlap, and none has a pixel without ground truth."""
    assert sample.flow is not None
    speed = np.linalg.norm(sample.flow, axis=-1)
    known, (height, width) = np.isfinite(speed), speed.shape
    landing = np.dstack(np.meshgrid(np.arange(width), np.arange(height))) + sample.flow
    leaving = ((landing < 0) | (landing > (width - 1, height - 1))).any(-1)
    occluded = np.zeros_like(known) if sample.occluded is None else sample.occluded & ~leaving
    grey = sample.frame1.mean(-1)
    flat = cv2.blur(grey**2, _WINDOW) - cv2.blur(grey, _WINDOW) ** 2 < _FLAT**2
    speeds = (speed < 10, (speed >= 10) & (speed <= 40), speed > 40)
    return [known & mask for mask in (known, occluded, leaving, flat, *speeds)]


def score(estimator: Estimator, dataset: Dataset) -> list[str]:
    """Each pair weighs the same, so the first figure is the usual EPE."""
    errors, pixels = np.zeros((2, len(KINDS)))
    for sample in map(dataset.__getitem__, range(len(dataset))):
        error = np.linalg.norm(estimator(sample.frame1, sample.frame2).flow - sample.flow, axis=-1)
        kinds = masks(sample)
        errors += np.array([error[mask].sum() for mask in kinds]) / kinds[0].sum()
        pixels += np.array([mask.sum() for mask in kinds]) / kinds[0].sum()
    cells = zip(errors, pixels, strict=True)
    return [f"{error / share:.2f} ({error / errors[0]:.0%})" if share else "" for error, share in cells]


def main(checkpoint: str, *lists: str) -> None:
    estimator = iofpl_jax.load(checkpoint)
    datasets = {f"{SCENES.validation_pairs} scenes": open_dataset("synthetic", split="val", scenes=SCENES)}
    datasets |= {Path(path).stem: open_dataset("list", path, "all") for path in lists}
    print_header("EPE (share of all error)", *KINDS)
    for name, dataset in datasets.items():
        print_row(name, *score(estimator, dataset))


if __name__ == "__main__":
    main(*sys.argv[1:])
