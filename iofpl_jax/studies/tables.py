"""An ablation's results as a Markdown table."""

from typing import Any

import numpy as np

_SHOWN = {"epe": "{}", "small_fast_epe": "{}, small fast objects"}


def as_markdown(rows: dict[str, dict[str, Any]]) -> str:
    """Each row's mean ± standard deviation over its seeds, beside the paper's figure for the same switches."""
    columns = {
        (dataset, metric): _SHOWN[metric].format(dataset)
        for row in rows.values()
        for run in row["runs"]
        for dataset, scores in run["scores"].items()
        for metric in _SHOWN
        if metric in scores
    }
    with_paper = any(row["paper"] for row in rows.values())
    table = [["EPE (px)", "seeds", *columns.values(), *["the paper's"] * with_paper]]
    for name, row in rows.items():
        scores = [run["scores"] for run in row["runs"] if run["scores"]]
        diverged = len(row["runs"]) - len(scores)
        seeds = f"{len(scores)}, and {diverged} diverged" if diverged else str(len(scores))
        cells = [_mean_and_spread([run.get(dataset, {}).get(metric) for run in scores]) for dataset, metric in columns]
        table.append([name, seeds, *cells, *[row["paper"]] * with_paper])

    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)


def _mean_and_spread(values: list[Any]) -> str:
    if not values or None in values:
        return ""
    mean = f"{np.mean(values):.3f}"
    return f"{mean} ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else mean
