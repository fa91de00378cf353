"""An ablation's results as tables."""

import itertools
from typing import Any

import numpy as np

from iofpl_jax.evaluation.report import METRICS
from iofpl_jax.io.tables import Table
from iofpl_jax.studies import intervals
from iofpl_jax.studies.intervals import Interval

Rows = dict[str, dict[str, Any]]

_METRICS = METRICS | {"small_fast_epe": "EPE of small fast objects"}


def report(rows: Rows) -> list[Table]:
    return [table for table in (_errors(rows), _gains(rows)) if table[1:]]


def _errors(rows: Rows) -> Table:
    """Each row's mean ± standard deviation over its seeds, above the paper's figures for the same switches."""
    columns = _columns(rows)
    table = [["row", "seeds", *columns.values()]]
    for name, row in rows.items():
        scores = [run["scores"] for run in row["runs"] if run["scores"]]
        diverged = len(row["runs"]) - len(scores)
        seeds = f"{len(scores)}, and {diverged} diverged" if diverged else str(len(scores))
        cells = [_mean_and_spread([run.get(dataset, {}).get(metric) for run in scores]) for dataset, metric in columns]
        table.append([name, seeds, *cells])
        if figures := row.get("paper_scores"):
            table.append(["the paper's", "", *(figures.get(data, {}).get(metric, "") for data, metric in columns)])
    return table


def paired_errors(
    before: dict[str, Any], after: dict[str, Any], dataset: str, metric: str
) -> list[tuple[float, float]]:
    """The two rows' errors, for each seed that both have scored."""
    old, new = (
        {run["seed"]: error for run in row["runs"] if (error := run["scores"].get(dataset, {}).get(metric))}
        for row in (before, after)
    )
    return [(old[seed], new[seed]) for seed in old if seed in new]


def paired_gain(before: dict[str, Any], after: dict[str, Any], dataset: str, metric: str) -> Interval | None:
    """Over the seeds that both rows have scored, if there are two or more."""
    errors = np.array(paired_errors(before, after, dataset, metric))
    return intervals.gain(*errors.T) if len(errors) > 1 else None


def _gains(rows: Rows) -> Table:
    """Each row against the one above it, and against the first, once there is an interval to show."""
    names, columns = [*rows], {column: label for column, label in _columns(rows).items() if "epe" in column[1]}
    table = [["gain in %, with its 95% interval", "against", *columns.values()]]
    for before, after in [*itertools.pairwise(names), *itertools.product(names[:1], names[2:])]:
        gains = [paired_gain(rows[before], rows[after], *column) for column in columns]
        if any(gains):
            table.append([after, before, *(f"{gain:.1f}" if gain else "" for gain in gains)])
    return table


def _columns(rows: Rows) -> dict[tuple[str, str], str]:
    return {
        (dataset, metric): f"{dataset}, {label}"
        for row in rows.values()
        for run in row["runs"]
        for dataset, scores in run["scores"].items()
        for metric, label in _METRICS.items()
        if metric in scores
    }


def _mean_and_spread(values: list[Any]) -> str:
    if not values or None in values:
        return ""
    mean = f"{np.mean(values):.3f}"
    return f"{mean} ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else mean
