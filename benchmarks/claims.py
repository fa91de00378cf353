"""The tables and figures of docs/claims.md, from the raw results that `benchmarks.experiments` gathers.

python -m benchmarks.claims docs/claims
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.experiments import GRADIENTS, ON_FIVE_LEVELS, POOLS, UNPOOLED, read_rows
from benchmarks.timing import print_header, print_row
from iofpl_jax.studies import figures, intervals, summary, tables
from iofpl_jax.studies.intervals import Interval
from iofpl_jax.studies.tables import Rows
from iofpl_jax.training.config_files import named_rows

Results = list[dict[str, Any]]

_SCENES = "synthetic val"
_PLOTS = {"variance": figures.plot_variance, "smoothness": figures.plot_smoothness, "ncc": figures.plot_ncc}
_SETS = {
    _SCENES: "held-back scenes",
    "middlebury all": "Middlebury",
    "chairs all": "Chairs",
    "kitti2015 all": "KITTI",
    "list harder/sintel.txt": "Sintel",
}
# Each change with the rows before and after it, and the paper's row that has it.
_MAIN = (
    ("stopping", "cpu/sad", "cpu/sad+stop", "chairs2/stop"),
    ("stopping, as the encoder learns", "cpu-encoder/sad", "cpu-encoder/sad+stop", "chairs2/stop"),
    ("stopping, with correlation", "cpu/baseline", "cpu/stop", "chairs2/stop"),
    ("all five", "cpu/baseline", "cpu/full", "chairs2/full"),
)
# Each change with the paper's gain, the rows before and after it, and what they are scored on.
_OTHERS = (
    ("stopping, in stereo", "about 10", "small-stereo/baseline", "small-stereo/stop", _SCENES),
    ("stopping, in PWC-Net", "over 10 early, 2 at the end", "small-pwc/baseline", "small-pwc/stop", _SCENES),
    ("stopping, in the shipped model", "no figure", "shipped/no-stop", "shipped/stop", _SCENES),
    ("distillation, where unlabelled", "no figure", "distillation/fine-tuned", "distillation/distilled", "unlabelled"),
    ("distillation, where labelled", "3.4", "distillation/fine-tuned", "distillation/distilled", "labelled"),
)


def verdict(found: Interval, threshold: float, claimed_side: int = 1) -> str:
    """On the claim that a measure lies above `threshold`, or with a side of −1, below."""
    return {1: "supports", 0: "cannot tell", -1: "contradicts"}[claimed_side * found.side_of(threshold)]


def _gradient_claims(variance: Results, smoothness: Results, ncc: Results) -> None:
    print_header("the paper's claim", "our measure", "ours", "verdict")
    for index, level in enumerate(ncc[0]["levels"]):
        found = intervals.mean(figures.means(ncc, "ncc", index).mean(1))
        print_row("the gradients oppose each other", f"NCC at level {level}", f"{found:.2f}", verdict(found, 0, -1))
    stopped, baseline = (np.mean([run["loss"][name][-200:] for run in ncc], 1) for name in ("stopped", "baseline"))
    for claim, measure, ratios in (
        ("stopping lowers the training loss", "ratio over the last 200 steps", stopped / baseline),
        ("stopping lowers the variance", "ratio", summary.ratios(variance, "overall")),
        ("stopping lowers β", "ratio", summary.ratios(smoothness)),
    ):
        found = intervals.ratio(ratios)
        print_row(claim, measure, f"{found:.2f}", verdict(found, 1, -1))
    for claim, measure, key, threshold in (
        ("stopping is smoother on most steps", "share of the steps", "share_smoother", 0.5),
        ("the stopped gradient still descends", "NCC with the baseline's", "correlation", 0),
    ):
        found = intervals.mean(figures.means(smoothness, key).mean(1))
        print_row(claim, measure, f"{found:.2f}", verdict(found, threshold))


def _gain(rows: Rows, before: str, after: str, dataset: str = _SCENES, metric: str = "epe") -> Interval:
    gain = tables.paired_gain(rows[before], rows[after], dataset, metric)
    assert gain, f"{before} and {after} share fewer than two seeds."
    return gain


def _judged(gain: Interval) -> tuple[str, str]:
    return f"{gain:.1f}", verdict(gain, 0)


def _mean(row: dict[str, Any], dataset: str = _SCENES, metric: str = "epe") -> float:
    return float(np.mean([run["scores"][dataset][metric] for run in row["runs"]]))


def _errors(rows: Rows) -> None:
    print_header("EPE (px)", "seeds", *_SETS.values())
    for row in ON_FIVE_LEVELS:
        print_row(f"`{row}`", str(len(rows[row]["runs"])), *(f"{_mean(rows[row], name):.2f}" for name in _SETS))


def _main_claims(rows: Rows) -> None:
    papers = named_rows("ablation")
    print_header("change", "against", "the paper's gain (%)", "each seed's", "our gain (%)", "verdict")
    for change, before, after, papers_row in _MAIN:
        old, new = (papers[row][0] for row in ("chairs2/baseline", papers_row))
        assert old and new
        errors = tables.paired_errors(rows[before], rows[after], _SCENES, "epe")
        each = ", ".join(f"{100 * (1 - second / first):.1f}" for first, second in errors)
        gain = tables.paired_gain(rows[before], rows[after], _SCENES, "epe")
        judged = _judged(gain) if gain else ("one seed", "cannot tell")
        print_row(change, f"`{before}`", f"{100 * (1 - new / old):.1f}", each.replace("-", "−"), *judged)


def _pooling_claims(rows: Rows, by_difficulty: Rows) -> None:
    print_header("change", "gain (%)", "on the easiest half", "on the hardest quarter", "on small fast objects")
    changes = [("dropping alone (α = 1)", UNPOOLED, POOLS[0])]
    changes += [(f"then α = {int(row.removeprefix('study/pool')) / 100}", POOLS[0], row) for row in POOLS[1:]]
    measures = [(rows, "epe"), (by_difficulty, "easiest_half_epe"), (by_difficulty, "hardest_quarter_epe")]
    measures += [(rows, "small_fast_epe")]
    for change, before, after in changes:
        print_row(change, *(f"{_gain(source, before, after, metric=metric):.1f}" for source, metric in measures))
    shares = [_mean(by_difficulty[POOLS[0]], metric=metric) for metric in ("dropped", "small_fast_dropped")]
    print("\nDropping takes {:.1%} of all pixels, but {:.0%} of those on small fast objects.".format(*shares))


def _other_claims(rows: Rows) -> None:
    print_header("change", "the paper's gain (%)", "EPE (px)", "our gain (%)", "verdict")
    for change, paper, before, after, dataset in _OTHERS:
        errors = " → ".join(f"{_mean(rows[row], dataset):.2f}" for row in (before, after))
        print_row(change, paper, errors, *_judged(_gain(rows, before, after, dataset)))


def _read_studies(folder: Path) -> dict[str, Results]:
    return {
        name: [json.loads(path.read_bytes()) for path in sorted(folder.glob(f"seed*/{name}.json"))] for name in _PLOTS
    }


def main(results: str, pictures: str = "") -> None:
    folder, target = Path(results), Path(pictures or results)
    on_five_levels, studies = (_read_studies(folder / name) for name in GRADIENTS)
    rows = read_rows(folder)
    for name, plot in _PLOTS.items():
        plot(studies[name], target / f"{name}.png")
    panels = {
        "SAD": ("cpu/sad", "cpu/sad+stop"),
        "SAD, as the encoder learns": ("cpu-encoder/sad", "cpu-encoder/sad+stop"),
        "the paper's baseline": ("cpu/baseline", "cpu/stop", "cpu/full"),
    }
    curves = {f"{panel}/{row.partition('/')[2]}": rows[row] for panel, group in panels.items() for row in group}
    figures.plot_convergence(curves, target / "convergence.png")

    _errors(rows)
    _main_claims(rows)
    _pooling_claims(rows, read_rows(folder / "pooling"))
    _other_claims(rows)
    _gradient_claims(**studies)
    _gradient_claims(**on_five_levels)


if __name__ == "__main__":
    main(*sys.argv[1:])
