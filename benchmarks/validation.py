"""Scores by which to choose among designs. They are harder to fool than one EPE for each set.

python -m benchmarks.validation DATA CHECKPOINT ...

A pair's error can double by chance, so each real pair counts with the mean of its four mirrorings. Each hard kind of
scene is scored alone, with the share of its bad pixels that the model takes for good.
"""

import itertools
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import iofpl_jax
from benchmarks.real_pairs import STEREO_SETS, errors, pairs_of, real_sets
from benchmarks.timing import print_header, print_row
from iofpl_jax.data import Sample, SceneConfig, open_dataset
from iofpl_jax.data.synthetic.scenes import HARD_KINDS
from iofpl_jax.inference import Estimator

_BAD, _SURE = 3.0, 0.9  # An error in pixels, and a confidence.


def mirrorings(sample: Sample, stereo: bool = False) -> Iterator[Sample]:
    """The pair as given comes first. Mirrored sideways, a left view would be a right one, so stereo has only two."""
    assert sample.flow is not None
    for down, across in itertools.product((1, -1), (1,) if stereo else (1, -1)):
        first, second, flow = (array[::down, ::across] for array in (sample.frame1, sample.frame2, sample.flow))
        previous = None if sample.previous is None else sample.previous[::down, ::across]
        yield Sample(sample.name, first, second, flow * np.array([across, down], np.float32), previous=previous)


def _on_real_pairs(estimator: Estimator, pairs: list[Sample], stereo: bool) -> str:
    table = [
        [errors(estimator(view.frame1, view.frame2).flow, view, stereo).mean() for view in mirrorings(pair, stereo)]
        for pair in pairs
    ]
    return f"{np.mean(table):.3f} ({np.mean(table, 0)[0]:.3f})"


def _with_the_frame_before(estimator: Estimator, pairs: list[Sample]) -> list[str]:
    def error(pair: Sample, use: bool) -> float:
        results = ((estimator(v.frame1, v.frame2, previous=v.previous if use else None), v) for v in mirrorings(pair))
        return np.mean([errors(result.flow, view, False).mean() for result, view in results])

    ratios = np.array([error(pair, True) / error(pair, False) for pair in pairs])
    return [f"{ratio:.2f}" for ratio in (np.exp(np.log(ratios).mean()), *ratios)]


def _with_confidence(estimator: Estimator, pairs: Iterable[Sample]) -> str:
    means, bad, sure = [], 0, 0
    for pair in pairs:
        result = estimator(pair.frame1, pair.frame2)
        error = np.linalg.norm(result.flow - pair.flow, axis=-1)
        means.append(np.nanmean(error))
        bad += (error > _BAD).sum()
        sure += 0 if result.confidence is None else (result.confidence[error > _BAD] > _SURE).sum()
    return f"{np.mean(means):.2f} ({sure / max(bad, 1):.0%})"


def _on_a_loose_rig(estimator: Estimator, pair: Sample) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        error = _on_real_pairs(estimator, [pair], stereo=True)
    return error + (", with a warning" if any("swapped" in str(each.message) for each in caught) else "")


def _scenes(**shares: Any) -> list[Sample]:
    scenes = SceneConfig((256, 448), 0.25, validation_pairs=40, **shares)
    return pairs_of(open_dataset("synthetic", split="val", scenes=scenes))


def _hard_sets(root: str) -> Iterator[dict[str, list[Sample]]]:
    yield {kind: _scenes(**{kind: 1}) for kind in HARD_KINDS}
    for path in Path(root).glob("cases/flow.txt"):
        yield {pair.name: [*mirrorings(pair)] for pair in pairs_of(open_dataset("list", str(path), "all"))}


def main(root: str, *checkpoints: str) -> None:
    estimators, sets = {name: iofpl_jax.load(name) for name in checkpoints}, real_sets(root)
    print_header("EPE over the mirrorings (as given)", *sets)
    for name, estimator in estimators.items():
        suited = STEREO_SETS if estimator.config.task == "stereo" else sets
        cells = [_on_real_pairs(estimator, sets[kind], kind in STEREO_SETS) if kind in suited else "" for kind in sets]
        print_row(name, *cells)
    for path in Path(root).glob("cases/stereo.txt"):
        rigs = pairs_of(open_dataset("list", str(path), "all"))
        print_header("EPE of the disparity (as given)", *(pair.name for pair in rigs))
        for name, estimator in estimators.items():
            print_row(name, *(_on_a_loose_rig(estimator, pair) for pair in rigs))
    flow_models = {name: estimator for name, estimator in estimators.items() if estimator.config.task == "flow"}
    if flow_models:
        _report_on_flow(root, flow_models, sets)


def _report_on_flow(root: str, estimators: dict[str, Estimator], sets: dict[str, list[Sample]]) -> None:
    triples = [pair for kind in sets if kind not in STEREO_SETS for pair in sets[kind] if pair.previous is not None]
    if fusing := [name for name, estimator in estimators.items() if estimator.config.takes_previous]:
        print_header("EPE with the frame before / without", "geometric mean", *(pair.name for pair in triples))
        for name in fusing:
            print_row(name, *_with_the_frame_before(estimators[name], triples))
    for sets in _hard_sets(root):
        print_header(f"EPE (of the pixels over {_BAD:g} px off, those with confidence over {_SURE})", *sets)
        for name, estimator in estimators.items():
            print_row(name, *(_with_confidence(estimator, pairs) for pairs in sets.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
