"""Results as a table for the terminal."""

from typing import Any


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
