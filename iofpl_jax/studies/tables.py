"""An ablation's results as Markdown tables."""

import itertools
import re
from typing import Any

import numpy as np

from iofpl_jax.studies import intervals
from iofpl_jax.studies.intervals import Interval

Rows = dict[str, dict[str, Any]]

_MARKUP = re.compile(r"[\\|*$`<\[]|(?<![^\W_])_|_(?![^\W_])")  # An underscore within a word is none.
_SHOWN = {"epe": "{}", "small_fast_epe": "{}, small fast objects"}


def report(rows: Rows) -> str:
    return "\n\n".join(filter(None, [as_markdown(rows), _gains(rows)]))


def as_markdown(rows: Rows) -> str:
    """Each row's mean ± standard deviation over its seeds, beside the paper's figure for the same switches."""
    columns, with_paper = _columns(rows), any(row["paper"] for row in rows.values())
    table = [["EPE (px)", "seeds", *columns.values(), *["the paper's"] * with_paper]]
    for name, row in rows.items():
        scores = [run["scores"] for run in row["runs"] if run["scores"]]
        diverged = len(row["runs"]) - len(scores)
        seeds = f"{len(scores)}, and {diverged} diverged" if diverged else str(len(scores))
        cells = [_mean_and_spread([run.get(dataset, {}).get(metric) for run in scores]) for dataset, metric in columns]
        table.append([name, seeds, *cells, *[row["paper"]] * with_paper])
    return aligned(table)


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


def _gains(rows: Rows) -> str:
    """Each row against the one above it, and against the first. Empty until there is an interval to show."""
    names, columns = [*rows], _columns(rows)
    table = [["gain in %, with its 95% interval", "against", *columns.values()]]
    for before, after in [*itertools.pairwise(names), *itertools.product(names[:1], names[2:])]:
        gains = [paired_gain(rows[before], rows[after], *column) for column in columns]
        if any(gains):
            table.append([after, before, *(f"{gain:.1f}" if gain else "" for gain in gains)])
    return aligned(table) if table[1:] else ""


def _columns(rows: Rows) -> dict[tuple[str, str], str]:
    return {
        (dataset, metric): _SHOWN[metric].format(dataset)
        for row in rows.values()
        for run in row["runs"]
        for dataset, scores in run["scores"].items()
        for metric in _SHOWN
        if metric in scores
    }


def aligned(table: list[list[str]]) -> str:
    table = [[_MARKUP.sub(r"\\\g<0>", cell) for cell in line] for line in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [table[0], ["-" * width for width in widths], *table[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _mean_and_spread(values: list[Any]) -> str:
    if not values or None in values:
        return ""
    mean = f"{np.mean(values):.3f}"
    return f"{mean} ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else mean
