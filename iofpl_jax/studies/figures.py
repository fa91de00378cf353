"""The studies' figures. Each takes the results of one seed or several, and shows the range between them."""

import warnings
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from jaxtyping import Float

from iofpl_jax.io.files import PathLike
from iofpl_jax.viz.plots import as_text, band, figure

Result = dict[str, Any]


def labels(results: list[Result]) -> dict[str, str]:
    """What the two variants are called, by their keys in the results."""
    first, second = results[0].get("compared", ("baseline", "with stopping"))
    return {"baseline": first, "stopped": second}


def ratio_label(results: list[Result]) -> str:
    return " / ".join(reversed(labels(results).values()))


def correlations(results: list[Result]) -> dict[str, str]:
    """The keys of an ncc study's points, each with what its label ends in."""
    names = results[0].get("compared")
    return {"ncc": f", {names[0]}", "second_ncc": f", {names[1]}"} if names else {"ncc": ""}


def _mean(values: Any) -> float:
    with warnings.catch_warnings(action="ignore"):  # A point may hold no finite value.
        return float(np.nanmean(np.array(values, float)))


def means(results: list[Result], *keys: str | int) -> Float[np.ndarray, "seeds points"]:
    """The mean of what lies under `keys` in each point."""
    return np.array([[_mean(reduce(getitem, keys, point)) for point in result["points"]] for result in results])


def _curve(axes: Any, results: list[Result], values: Float[np.ndarray, "seeds points"], label: str = "") -> None:
    if len(steps := [point["step"] for point in results[0]["points"]]) > 1:
        band(axes, steps, values, label)
        axes.set_xlabel("training step")
    else:  # A checkpoint on its own.
        spread = abs(values.mean() - [[values.min()], [values.max()]]) if len(values) > 1 else None
        axes.bar([as_text(label).replace(" (", "\n(")], [values.mean()], yerr=spread, color="C0")


def _scale(results: list[Result]) -> str:
    return "log" if results[0]["points"][1:] else "linear"  # A bar must start at zero.


def plot_variance(results: list[Result], path: PathLike) -> None:
    with figure(path, 2) as (overall, modules):
        for name, label in labels(results).items():
            _curve(overall, results, means(results, name, "overall"), label)
        overall.set(ylabel="mean gradient variance", yscale=_scale(results))
        for module in results[0]["points"][0]["baseline"]["modules"]:
            baseline, stopped = (means(results, name, "modules", module) for name in labels(results))
            _curve(modules, results, stopped / np.where(baseline > 0, baseline, np.nan), module)
        modules.axhline(1, color="black", linewidth=0.8)
        modules.set(ylabel="ratio of the variances", title=as_text(ratio_label(results)), ylim=(0, None))


def plot_levels(results: list[Result], path: PathLike) -> None:
    with figure(path, 2) as (variance, ratio):
        for level in results[0]["points"][0]["baseline"]:
            baseline, stopped = (means(results, name, level) for name in labels(results))
            _curve(variance, results, baseline, level)
            _curve(ratio, results, stopped / np.where(baseline > 0, baseline, np.nan), level)
        variance.set(
            ylabel="variance from one level's loss", title=as_text(labels(results)["baseline"]), yscale=_scale(results)
        )
        ratio.axhline(1, color="black", linewidth=0.8)
        ratio.set(ylabel="ratio of the variances", title=as_text(ratio_label(results)), ylim=(0, None))


def plot_noise(results: list[Result], path: PathLike) -> None:
    with figure(path, 2) as (variance, scale):
        for name, label in labels(results).items():
            _curve(variance, results, means(results, name, "variance"), label)
            _curve(scale, results, means(results, name, "scale"), label)
        variance.set(ylabel="mean gradient variance over single pairs", yscale=_scale(results))
        scale.set(ylabel="gradient noise scale (pairs)", ylim=(0, None))


def plot_smoothness(results: list[Result], path: PathLike) -> None:
    with figure(path, 3) as (beta, share, correlation):
        for name, label in labels(results).items():
            _curve(beta, results, means(results, name), label)
        beta.set(ylabel="mean effective β", yscale=_scale(results))
        _curve(share, results, 100 * means(results, "share_smoother"))
        share.axhline(50, color="black", linewidth=0.8)
        share.set(ylabel="steps on which it is smoother (%)", title=as_text(labels(results)["stopped"]), ylim=(-3, 103))
        _curve(correlation, results, means(results, "correlation"))
        correlation.axhline(0, color="black", linewidth=0.8)
        correlation.set(ylabel="NCC of the two parameter gradients", ylim=(-1.05, 1.05))


def plot_ncc(results: list[Result], path: PathLike) -> None:
    has_trained = bool(results[0]["loss"]["baseline"])
    with figure(path, has_trained + len(correlations(results))) as panels:
        for name, label in labels(results).items() if has_trained else ():
            losses = np.array([result["loss"][name] for result in results], float)
            windows = np.array_split(np.arange(losses.shape[1]), min(losses.shape[1], 25))
            smoothed = [[_mean(seed[window]) for window in windows] for seed in losses]
            band(panels[0], [window.mean() for window in windows], smoothed, label)
            panels[0].set(xlabel="training step", ylabel="training loss")
        for axes, (key, variant) in zip(panels[int(has_trained) :], correlations(results).items(), strict=True):
            for index, level in enumerate(levels := results[0]["levels"]):
                label = f"level {level}{' (coarsest)' * (index == 0)}{' again' * (level in levels[:index])}"
                _curve(axes, results, means(results, key, index), label)
            axes.axhline(0, color="black", linewidth=0.8)
            axes.set(ylabel="NCC of own and arriving gradient", title=as_text(variant.removeprefix(", ")))


def plot_convergence(rows: dict[str, dict[str, Any]], path: PathLike) -> None:
    """The validation error of an ablation's rows, with a panel for each group such as `small/`."""
    groups = list(dict.fromkeys(name.rpartition("/")[0] for name in rows))
    with figure(path, len(groups)) as panels:
        for name, row in rows.items():
            group, _, label = name.rpartition("/")
            curves = [dict(zip(run["steps"], run["validation_epe"], strict=True)) for run in row["runs"]]
            steps = sorted(set().union(*curves))
            axes = panels[groups.index(group)]
            band(axes, steps, [[curve.get(step, np.nan) for step in steps] for curve in curves], label)
            axes.set(title=as_text(group), xlabel="training step", ylabel="validation EPE (px)")
