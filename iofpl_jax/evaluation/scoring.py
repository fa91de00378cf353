"""Scoring a dataset."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax.data import Dataset, Sample
from iofpl_jax.data.layouts import LAYOUTS
from iofpl_jax.data.sample import reversed_sample
from iofpl_jax.errors import InputError
from iofpl_jax.evaluation import metrics
from iofpl_jax.evaluation.paper import paper_scores
from iofpl_jax.evaluation.predictors import PredictionFiles, Predictor, model_predictor, render_pass
from iofpl_jax.inference import Estimator
from iofpl_jax.io.files import PathLike

REPORT_VERSION = 1


class Scored(NamedTuple):
    index_in_dataset: int
    name: str
    render_pass: str
    backward: bool
    tally: metrics.Tally


def read_ahead(dataset: Dataset, indices: Sequence[int]) -> Iterator[Sample]:
    """Reads each sample while the one before it is in use."""
    with ThreadPoolExecutor(1) as reader:
        pending = [reader.submit(dataset.__getitem__, index) for index in indices[:1]]
        for position in range(len(indices)):
            pending += [reader.submit(dataset.__getitem__, index) for index in indices[position + 1 : position + 2]]
            yield pending.pop(0).result()


def score_pairs(dataset: Dataset, predict: Predictor, indices: Sequence[int]) -> Iterator[Scored]:
    """Chairs2 and Things are scored in both directions, as in the paper."""
    both_directions = dataset.name in LAYOUTS and LAYOUTS[dataset.name].both_directions
    for index, sample in zip(indices, read_ahead(dataset, indices), strict=True):
        for backward in (False, True) if both_directions and sample.backward is not None else (False,):
            if (flow := predict(sample, backward)) is not None:
                tally = metrics.tally(flow, reversed_sample(sample) if backward else sample)
                yield Scored(index, sample.name, render_pass(sample), backward, tally)


def evaluate(method: Estimator | PathLike, dataset: Dataset, *, progress: bool = False) -> dict[str, Any]:
    """Score an estimator, or a folder of predictions, by the dataset's official rules.

    Returns:
        The metrics at the top level, then `histogram`, `per_pair`, and where they apply `passes` and `paper`.
    """
    if not dataset.labelled:
        raise InputError(f"The {dataset.split!r} split of {dataset.name} has no ground truth. Use: iofpl submit")
    predict = (
        model_predictor(method, dataset) if isinstance(method, Estimator) else PredictionFiles(Path(method), dataset)
    )

    scores = []
    with tqdm(total=len(dataset), unit="pair", leave=False, disable=None if progress else True) as bar:
        for score in score_pairs(dataset, predict, range(len(dataset))):
            scores.append(score)
            bar.update(not score.backward)

    def summary(chosen: list[Scored]) -> dict[str, Any]:
        tallies = np.stack([score.tally for score in chosen])
        return {**metrics.summarize(tallies, dataset.name, dataset.task), "valid_pixels": metrics.valid_pixels(tallies)}

    passes = sorted({score.render_pass for score in scores} - {""})
    return {
        "format_version": REPORT_VERSION,
        "dataset": dataset.name,
        "split": dataset.split,
        "task": dataset.task,
        "pairs": len(dataset),
        "directions": 1 + any(score.backward for score in scores),
        **summary(scores),
        "passes": {name: summary([score for score in scores if score.render_pass == name]) for name in passes},
        "paper": paper_scores(dataset, passes),
        "histogram": metrics.histogram(np.stack([score.tally for score in scores])),
        "per_pair": [
            {"name": score.name, "direction": "backward" if score.backward else "forward", **summary([score])}
            for score in scores
        ],
    }
