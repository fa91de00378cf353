"""A model's error and time beside OpenCV's DIS (medium) and Farnebäck, with one setting for all data.

python -m benchmarks.accuracy DATA [CHECKPOINT]

DATA holds `middlebury`, `chairs` and `kitti2015`; every pair with ground truth is scored. Also draws
sparsification.png.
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
from iofpl_jax.viz.plots import figure

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SHIFT = 150
_REMOVED = np.arange(0, 100, 2)  # Percent.
_FARNEBACK = {"pyr_scale": 0.5, "levels": 5, "winsize": 15, "iterations": 3, "poly_n": 5, "poly_sigma": 1.2, "flags": 0}


def shifted_photo() -> tuple[np.ndarray, np.ndarray]:
    """Two 436×1024 frames whose content moves 150 px to the right."""
    photo = np.hstack([skimage.data.astronaut()[:436], cv2.resize(skimage.data.coffee(), (662, 436))])
    return np.ascontiguousarray(photo[:, _SHIFT:]), np.ascontiguousarray(photo[:, :-_SHIFT])


def _on_grey(calculate: Callable[..., np.ndarray]) -> Method:
    return lambda *frames: calculate(*(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames), None)


def _errors(flow: np.ndarray, sample: Sample) -> np.ndarray:
    return np.linalg.norm(flow - sample.flow, axis=-1)


def _sparsification(estimator: Estimator, sample: Sample) -> list[np.ndarray]:
    """The mean error of what remains as pixels are removed: the least confident first, and the worst first."""
    result = estimator(sample.frame1, sample.frame2)
    errors = _errors(result.flow, sample)
    assert result.confidence is not None
    known = np.isfinite(errors)
    errors, counts = errors[known].astype(float), known.sum() * (100 - _REMOVED) // 100
    return [errors[np.argsort(doubt)].cumsum()[counts - 1] / counts for doubt in (-result.confidence[known], errors)]


def _report_confidence(estimator: Estimator, samples: dict[str, list[Sample]]) -> None:
    print_header("the most confident half's error, as a share", "of the dataset's EPE", "of the pair's, at worst")
    with figure("sparsification.png", len(samples)) as panels:
        for axes, (name, pairs) in zip(panels, samples.items(), strict=True):
            curves = np.array([_sparsification(estimator, sample) for sample in pairs])
            ours, oracle = curves.mean(0) / curves[:, 0, 0].mean()
            axes.plot(_REMOVED, ours, label="least confident first")
            axes.plot(_REMOVED, oracle, "--", label="largest error first")
            axes.set(title=name, xlabel="pixels removed (%)", ylabel="EPE of the rest / EPE of all", ylim=(0, 1.02))
            half = len(_REMOVED) // 2
            print_row(name, f"{ours[half]:.2f}", f"{(curves[:, 0, half] / curves[:, 0, 0]).max():.2f}")


def main(root: str, checkpoint: str | None = None) -> None:
    estimator = iofpl_jax.load(checkpoint)
    methods: dict[str, Method] = {
        "zero flow": lambda frame, _: np.zeros((*frame.shape[:2], 2)),
        "Farnebäck": _on_grey(partial(cv2.calcOpticalFlowFarneback, **_FARNEBACK)),
        "DIS, medium": _on_grey(cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc),
        "ours": lambda *frames: estimator(*frames).flow,
    }
    datasets = {name: open_dataset(name, root, "all") for name in ("middlebury", "chairs", "kitti2015")}
    samples = {name: [dataset[index] for index in range(len(dataset))] for name, dataset in datasets.items()}
    first, second = shifted_photo()

    # The methods take turns, so that a change in the machine's speed meets them all.
    turns = [
        {name: median_seconds(partial(method, first, second), for_seconds=0.3) for name, method in methods.items()}
        for _ in range(9)
    ]
    print_header("EPE (px)", *datasets, "identical frames", f"{_SHIFT} px shift, in view", "436×1024 pair")
    for name, method in methods.items():
        scores = [
            np.mean([np.nanmean(_errors(method(s.frame1, s.frame2), s)) for s in pairs]) for pairs in samples.values()
        ]
        scores.append(np.linalg.norm(method(first, first), axis=-1).mean())
        scores.append(np.linalg.norm(method(first, second) - (_SHIFT, 0), axis=-1)[:, :-_SHIFT].mean())
        seconds = "" if name == "zero flow" else f"{np.median([turn[name] for turn in turns]):.3f} s"
        print_row(name, *(f"{score:.3f}" for score in scores), seconds)
    _report_confidence(estimator, samples)


if __name__ == "__main__":
    main(*sys.argv[1:])
