"""A model's error and time beside OpenCV's DIS (medium) and Farnebäck, with one setting for all data.

python -m benchmarks.accuracy DATA [CHECKPOINT]

DATA holds `middlebury`, `chairs` and `kitti2015`; every pair with ground truth is scored.
"""

import sys
from collections.abc import Callable
from functools import partial

import cv2
import numpy as np
import skimage.data

import iofpl_jax
from benchmarks.timing import median_seconds, print_header, print_row
from iofpl_jax.data import Sample, open_dataset
from iofpl_jax.inference import Estimator

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _on_grey(calculate: Callable[..., np.ndarray]) -> Method:
    return lambda *frames: calculate(*(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames), None)


def _errors(flow: np.ndarray, sample: Sample) -> np.ndarray:
    return np.linalg.norm(flow - sample.flow, axis=-1)


def _confident_share(estimator: Estimator, sample: Sample) -> float:
    """The mean error of the most confident half of the pixels, as a share of the mean error of all."""
    result = estimator(sample.frame1, sample.frame2)
    errors = _errors(result.flow, sample)
    assert result.confidence is not None
    known = np.isfinite(errors)
    ranked = errors[known][np.argsort(-result.confidence[known])]
    return float(ranked[: len(ranked) // 2].mean() / ranked.mean())


def main(root: str, checkpoint: str | None = None) -> None:
    estimator = iofpl_jax.load(checkpoint)
    farneback = {
        "pyr_scale": 0.5,
        "levels": 5,
        "winsize": 15,
        "iterations": 3,
        "poly_n": 5,
        "poly_sigma": 1.2,
        "flags": 0,
    }
    methods: dict[str, Method] = {
        "zero flow": lambda frame, _: np.zeros((*frame.shape[:2], 2)),
        "Farnebäck": _on_grey(partial(cv2.calcOpticalFlowFarneback, **farneback)),
        "DIS, medium": _on_grey(cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc),
        "ours": lambda *frames: estimator(*frames).flow,
    }
    datasets = {name: open_dataset(name, root, "all") for name in ("middlebury", "chairs", "kitti2015")}
    samples = {name: [dataset[index] for index in range(len(dataset))] for name, dataset in datasets.items()}
    photo = np.hstack([skimage.data.astronaut()[:436], cv2.resize(skimage.data.coffee(), (662, 436))])
    first, second = np.ascontiguousarray(photo[:, 150:]), np.ascontiguousarray(photo[:, :-150])

    print_header("EPE (px)", *datasets, "436×1024 pair")
    for name, method in methods.items():
        scores = (
            np.mean([np.nanmean(_errors(method(s.frame1, s.frame2), s)) for s in pairs]) for pairs in samples.values()
        )
        seconds = "" if name == "zero flow" else f"{median_seconds(partial(method, first, second)):.3f} s"
        print_row(name, *(f"{score:.3f}" for score in scores), seconds)

    print(f"\nIdentical frames: mean flow {np.linalg.norm(estimator(first, first).flow, axis=-1).mean():.3f} px")
    in_view = np.linalg.norm(estimator(first, second).flow - (150, 0), axis=-1)[:, :-150]
    print(f"A 150 px shift, where it stays in view: mean error {in_view.mean():.2f} px")
    for name, pairs in samples.items():
        share = np.mean([_confident_share(estimator, sample) for sample in pairs])
        print(f"{name}: the most confident half has {share:.2f} of the mean error")


if __name__ == "__main__":
    main(*sys.argv[1:])
