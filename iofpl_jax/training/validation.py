"""Scoring and picturing the model while it trains."""

import jax
import numpy as np

from iofpl_jax import viz
from iofpl_jax.data import Dataset
from iofpl_jax.evaluation import metrics
from iofpl_jax.evaluation.predictors import model_predictor
from iofpl_jax.evaluation.scoring import score_pairs
from iofpl_jax.inference import Estimator
from iofpl_jax.training import devices
from iofpl_jax.viz.colours import Picture
from iofpl_jax.viz.panels import comparison_row

_PICTURED_PAIRS = 4


def _spread(count: int, most: int) -> list[int]:
    chosen = min(most or count, count)
    return [index * count // chosen for index in range(chosen)]


def validate(estimator: Estimator, datasets: list[Dataset], most_pairs: int) -> dict[str, float]:
    """Each dataset's metrics; with several, under their names, and `epe` is their mean. Processes share the pairs."""
    results = {}
    for dataset in datasets:
        indices = _spread(len(dataset), most_pairs)
        rows = {index: row for row, index in enumerate(indices)}
        tallies = np.zeros((len(indices), 2, *metrics.TALLY_SHAPE))
        own = indices[jax.process_index() :: jax.process_count()]
        for score in score_pairs(dataset, model_predictor(estimator, dataset), own):
            tallies[rows[score.index_in_dataset], int(score.backward)] = score.tally
        everyones = devices.sum_over_processes(tallies).reshape(-1, *metrics.TALLY_SHAPE)
        results[dataset.name] = metrics.summarize(everyones, dataset.name, dataset.task)
    if len(results) == 1:
        return results[datasets[0].name]
    named = {f"{dataset}/{name}": value for dataset, result in results.items() for name, value in result.items()}
    return {"epe": float(np.mean([result.get("epe", np.nan) for result in results.values()])), **named}


def picture(estimator: Estimator, dataset: Dataset) -> Picture:
    """Frames, flow, truth and error for a few pairs."""
    rows, components = [], estimator.config.components
    for index in _spread(len(dataset), _PICTURED_PAIRS):
        sample = dataset[index]
        assert sample.flow is not None
        flow = estimator(sample.frame1, sample.frame2).flow
        rows.append(comparison_row(sample.frame1, sample.frame2, flow[..., :components], sample.flow[..., :components]))
    return viz.panel(rows)
