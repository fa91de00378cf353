"""Scoring a dataset."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax.data import Dataset, Sample
from iofpl_jax.data.agreement import check_list
from iofpl_jax.data.layouts import LAYOUTS
from iofpl_jax.data.reading import PairFiles
from iofpl_jax.data.sample import reversed_sample
from iofpl_jax.errors import InputError
from iofpl_jax.evaluation import metrics
from iofpl_jax.evaluation.paper import paper_scores
from iofpl_jax.evaluation.predictors import Predictor, predictor, render_pass
from iofpl_jax.inference import Estimator
from iofpl_jax.io.files import PathLike
from iofpl_jax.io.threads import mapped

REPORT_VERSION = 1


class Scored(NamedTuple):
    name: str
    render_pass: str
    backward: bool
    tally: metrics.Tally


def read_ahead(dataset: Dataset, indices: Sequence[int], threads: int = 1) -> Iterator[Sample]:
    """Reads the next samples, one in each thread, while one is in use."""
    return mapped(dataset.__getitem__, indices, threads)


def scored_views(dataset: Dataset, sample: Sample) -> list[Sample]:
    """The pair, and for Chairs2 and Things also its reverse: the paper scores those in both directions."""
    both = dataset.name in LAYOUTS and LAYOUTS[dataset.name].both_directions and sample.backward is not None
    return [sample, reversed_sample(sample)] if both else [sample]


def _score_pairs(dataset: Dataset, predict: Predictor) -> Iterator[Scored]:
    for sample in read_ahead(dataset, range(len(dataset))):
        for backward, view in zip((False, True), scored_views(dataset, sample), strict=False):
            if (flow := predict(sample, backward)) is not None:
                yield Scored(sample.name, render_pass(sample.name), backward, metrics.tally(flow, view))


def check_scorable(dataset: Dataset) -> None:
    if not dataset.labelled:
        raise InputError(f"The {dataset.split!r} split of {dataset.name} has no ground truth. Use: iofpl submit")
    if dataset.name == "spring" and not isinstance(dataset.source, PairFiles):
        raise InputError(
            "Prepared Spring data keeps one of each pixel's four true values. Score on the download itself."
        )


def evaluate(method: Estimator | PathLike, dataset: Dataset, *, progress: bool = False) -> dict[str, Any]:
    """Score an estimator, or a folder of predictions, by the dataset's official rules.

    Args:
        method: an estimator, or the folder.
        dataset: as from `data.open_dataset`, with ground truth.
        progress: whether to show a bar.

    Returns:
        The metrics at the top level, then `histogram`, `per_pair`, and where they apply `passes` and `paper`.

    >>> from iofpl_jax.data import SceneConfig, open_dataset
    >>> scores = evaluate(iofpl_jax.load(), open_dataset("synthetic", scenes=SceneConfig((32, 48), validation_pairs=2)))
    >>> len(scores["per_pair"]), scores["epe"] < 3
    (2, True)
    """
    check_scorable(dataset)
    check_list(dataset)
    predict = predictor(method, dataset)

    scores = []
    with tqdm(total=len(dataset), unit="pair", leave=False, disable=None if progress else True) as bar:
        for score in _score_pairs(dataset, predict):
            scores.append(score)
            bar.update(not score.backward)

    def summary(chosen: list[Scored]) -> dict[str, Any]:
        tallies = np.stack([score.tally for score in chosen])
        return {**metrics.summarize(tallies, dataset.name, dataset.task), "valid_pixels": metrics.valid_pixels(tallies)}

    passes = sorted({score.render_pass for score in scores} - {""})
    directions = 1 + any(score.backward for score in scores)
    return {
        "format_version": REPORT_VERSION,
        "dataset": dataset.name,
        "split": dataset.split,
        "task": dataset.task,
        "pairs": len(dataset),
        "directions": directions,
        **summary(scores),
        "passes": {name: summary([score for score in scores if score.render_pass == name]) for name in passes},
        "paper": paper_scores(dataset, directions),
        "histogram": metrics.histogram(np.stack([score.tally for score in scores])),
        "per_pair": [
            {"name": score.name, "direction": "backward" if score.backward else "forward", **summary([score])}
            for score in scores
        ],
    }
