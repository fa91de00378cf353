"""Results as tables: every metric of one dataset, or the main ones of several."""

from typing import Any

from iofpl_jax.io.tables import Table

METRICS = {"epe": "EPE (px)", "fl_all": "Fl-all (%)", "d1_all": "D1-all (%)"}

Cells = dict[tuple[str, str], str]
"""By dataset and metric."""


def as_table(heading: str, rows: list[tuple[str, Cells]]) -> Table:
    columns = dict.fromkeys(column for _, cells in rows for column in cells)
    header = [heading, *(f"{dataset}, {METRICS[metric]}" for dataset, metric in columns)]
    return [header, *([name, *(cells.get(column, "") for column in columns)] for name, cells in rows)]


def cells_of(dataset: str, scores: dict[str, Any]) -> Cells:
    return {(dataset, metric): f"{scores[metric]:.3f}" for metric in METRICS if scores.get(metric) is not None}


def overview(results: dict[str, dict[str, dict[str, Any]]]) -> Table:
    """From `evaluate`'s results, by dataset and then method. The paper's rows follow the methods'."""
    methods: dict[str, Cells] = {}
    papers: dict[str, Cells] = {}
    for dataset, by_method in results.items():
        for method, result in by_method.items():
            passes = result["passes"] if len(result["passes"]) > 1 else {}
            for name, scores in passes.items() or [("", result)]:
                methods.setdefault(method, {}).update(cells_of(f"{dataset} {name}".strip(), scores))
        for row in result["paper"]:
            column = f"{dataset} {row['benchmark'].partition(' ')[2]}" if passes else dataset
            figures = {(column, metric): str(row[metric]) for metric in METRICS if row.get(metric)}
            papers.setdefault(f"the paper's {row['config']}", {}).update(figures)
    return as_table("method", [*methods.items(), *papers.items()])


def as_text(results: dict[str, dict[str, Any]], *, per_pair: bool = False) -> str:
    """A row for each method's `evaluate` result, then the paper's rows."""
    first = next(iter(results.values()))
    columns = [name for name, value in first.items() if isinstance(value, float)]
    rows = []
    for method, result in results.items():
        if per_pair:
            suffixes = {"forward": "", "backward": " (backward)"}
            rows += [(f"  {pair['name']}{suffixes[pair['direction']]}", pair) for pair in result["per_pair"]]
        rows.append((method, result))
        if len(result["passes"]) > 1:
            rows += [(f"{method}, {name} pass", scores) for name, scores in result["passes"].items()]
    rows += [(f"paper's {row['config']} model on {row['benchmark']}", row) for row in first["paper"]]

    width = max(len(label) for label, _ in rows)
    directions = ", both directions" if first["directions"] == 2 else ""
    lines = [
        f"{first['dataset']} {first['split']}, pairs: {first['pairs']}{directions}. Errors in px, outliers in %.",
        " " * width + "".join(f"  {name:>8}" for name in columns),
    ]
    for label, scores in rows:
        cells = ("" if scores.get(name) is None else f"{scores[name]:.3f}" for name in columns)
        lines.append(
            f"{label:<{width}}"
            + "".join(f"  {cell:>{max(8, len(name))}}" for cell, name in zip(cells, columns, strict=True))
        )
    if first["paper"]:
        lines.append("The paper's figures are for full-size models on the same pairs.")
    return "\n".join(line.rstrip() for line in lines)
