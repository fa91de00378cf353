"""An ablation's results as a Markdown table."""

from typing import Any

import numpy as np


def as_markdown(rows: dict[str, dict[str, Any]]) -> str:
    """Each row's mean ± standard deviation over its seeds, beside the paper's figure for the same switches."""
    columns = {
        (dataset, metric): dataset if metric == "epe" else "small fast objects"
        for row in rows.values()
        for dataset, scores in row["runs"][0]["scores"].items()
        for metric in scores
    }
    with_paper = any(row["paper_epe"] for row in rows.values())
    table = [["EPE (px)", "seeds", *columns.values(), *["the paper's, at full size"] * with_paper]]
    for name, row in rows.items():
        cells = [
            _mean_and_spread([run["scores"].get(dataset, {}).get(metric) for run in row["runs"]])
            for dataset, metric in columns
        ]
        table.append([name, str(len(row["runs"])), *cells, *[str(row["paper_epe"] or "")] * with_paper])

    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)


def _mean_and_spread(values: list[Any]) -> str:
    if None in values:
        return ""
    mean = f"{np.mean(values):.3f}"
    return f"{mean} ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else mean
