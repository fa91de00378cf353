"""Plots, drawn without touching Matplotlib's global state."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from iofpl_jax.errors import unknown
from iofpl_jax.io.files import PathLike, write_bytes

_FORMATS = ("png", "jpg", "jpeg", "pdf", "svg", "svgz", "eps", "ps", "tif", "tiff", "webp")  # None needs TeX.


def format_of(path: PathLike) -> str:
    if (kind := Path(path).suffix[1:].lower() or "png") not in _FORMATS:
        raise unknown(f"picture format for {path}:", kind, _FORMATS)
    return kind


def as_text(name: str) -> str:
    """Matplotlib reads formulas between dollar signs, and hides a label that starts with an underscore."""
    text = name.encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


@contextlib.contextmanager
def figure(path: PathLike, columns: int = 1, grid: bool = True) -> Iterator[Any]:
    """Yields a row of axes, then saves them."""
    from matplotlib.figure import Figure  # Slow to import, and most commands never plot.

    canvas = Figure(figsize=(5.5 * columns, 3.8), layout="constrained")
    kind = format_of(path)
    row = canvas.subplots(1, columns, squeeze=False)[0]
    yield row
    for axes in row:
        if grid:
            axes.grid(alpha=0.3, which="both")
        axes.set_axisbelow(True)
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
    canvas.savefig(content := io.BytesIO(), format=kind, dpi=120)
    write_bytes(path, content.getvalue())


def band(axes: Any, steps: ArrayLike, runs: ArrayLike, label: str = "") -> None:
    """The mean of several runs as a line, and their range as a shade."""
    values = np.array(runs, float)
    (line,) = axes.plot(steps, values.mean(0), "o-", markersize=3, label=as_text(label))
    axes.fill_between(steps, values.min(0), values.max(0), color=line.get_color(), alpha=0.2, linewidth=0)


def zero_flow(axes: Any, error: float) -> None:
    """The error of predicting no motion. A curve that stays near it has not begun to match."""
    axes.axhline(error, color="grey", linestyle="--", label="zero flow")


def plot_training(records: list[dict[str, float]], path: PathLike) -> None:
    monitored = dict.fromkeys(key for record in records for key in record if re.fullmatch("monitor/.*/epe", key))
    with figure(path, 2 + bool(monitored)) as (loss, error, *others):
        curves = [(loss, "train/loss", "-"), (error, "train/epe", "-"), (error, "validation/epe", "o-")]
        for axes, key, style in curves + [(others[0], key, "o-") for key in monitored]:
            if points := [(record["step"], record[key]) for record in records if key in record]:
                label = as_text(key.removeprefix("monitor/").rpartition("/")[0])
                axes.plot(*zip(*points, strict=True), style if len(points) > 1 else "o", label=label)
        if baseline := [record[key] for record in records if (key := "validation/zero_flow_epe") in record]:
            zero_flow(error, baseline[-1])
        loss.set(xlabel="step", ylabel="loss")
        for axes in (error, *others):
            axes.set(xlabel="step", ylabel="end-point error (px)", ylim=(0, None))


def plot_histograms(histograms: dict[str, list[dict[str, Any]]], path: PathLike) -> None:
    """The error in each bin of true flow length, for one method or several side by side."""
    bins = next(iter(histograms.values()))
    used = [index for index, entry in enumerate(bins) if entry["pixels"]]
    positions, width = np.arange(len(used)), 0.8 / len(histograms)
    total = sum(entry["pixels"] for entry in bins)
    ticks = [f"{bins[index]['speed']}\n{bins[index]['pixels'] / total:.0%}" for index in used]
    with figure(path, 2) as row:
        for axes, key, label in zip(row, ("epe", "outliers"), ("end-point error (px)", "outliers (%)"), strict=True):
            for number, (name, histogram) in enumerate(histograms.items()):
                heights = [histogram[index][key] or 0 for index in used]
                axes.bar(positions - 0.4 + (number + 0.5) * width, heights, width, label=as_text(name))
            axes.set_xticks(positions, ticks)
            axes.set(xlabel="length of the true flow (px), and its share of the pixels", ylabel=label, ylim=(0, None))
