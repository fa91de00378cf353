"""The tables and figures of docs/claims.md, from the raw results that `benchmarks.experiments` gathers.

python -m benchmarks.claims docs/claims
"""

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import table1
from benchmarks.experiments import GRADIENTS, POOLS, UNPOOLED, read_rows
from benchmarks.timing import print_header, print_row
from iofpl_jax.evaluation import paper
from iofpl_jax.studies import figures, intervals, summary, tables
from iofpl_jax.studies.intervals import Interval
from iofpl_jax.studies.papers import entry_for
from iofpl_jax.studies.tables import Rows
from iofpl_jax.training.config_files import named_rows

Results = list[dict[str, Any]]

_SCENES = "synthetic val"
_PLOTS = {"variance": figures.plot_variance, "smoothness": figures.plot_smoothness, "ncc": figures.plot_ncc}
_SCENE_SETS = {name: name for name in ("scenes", "large scenes", "large scenes, muted", "large, fast scenes")}
_REAL_SETS = {"middlebury": "Middlebury", "chairs": "Chairs", "kitti": "KITTI", "sintel": "Sintel"}
_REAL_SETS |= {name: name for name in ("particles", "stereo", "indoors")}
_CHANGES = ("the baseline", "+ stopping", "+ sampling and cues", "+ SAD", "+ max-pooling")
# Each change with the paper's gain, the rows before and after it, and what they are scored on.
_OTHERS = (
    ("stopping, in stereo", "about 10", "small-stereo/baseline", "small-stereo/stop", _SCENES),
    ("stopping, in PWC-Net", "over 10 early, 2 at the end", "small-pwc/baseline", "small-pwc/stop", _SCENES),
    ("stopping, in `default`", "no figure", "shipped/no-stop", "shipped/stop", _SCENES),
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
    sets = _SCENE_SETS | _REAL_SETS
    print_header("EPE (px)", "seeds", *sets.values())
    for change, row in zip(_CHANGES, table1.SEEDS, strict=True):
        print_row(change, len(rows[row]["runs"]), *(f"{_mean(rows[row], name):.2f}" for name in sets))


def _main_claims(rows: Rows) -> None:
    sources = named_rows("ablation")
    print_header("gain (%)", "the paper's", *_SCENE_SETS.values(), "verdict")
    first, *_, last = table1.SEEDS
    steps = dict(zip(_CHANGES[1:], itertools.pairwise(table1.SEEDS), strict=True))
    for change, pair in (steps | {"all, against the baseline": (first, last)}).items():
        papers = (entry_for(sources[row.replace("cpu/", "chairs2/")], paper.SCORES) or {} for row in pair)
        old, new = (float(row["chairs2"].epe) for row in papers)
        gains = [_gain(rows, *pair, name) for name in _SCENE_SETS]
        print_row(change, f"{100 * (1 - new / old):.1f}", *(f"{gain:.1f}" for gain in gains), verdict(gains[0], 0))


def _errors_by_level(rows: Rows) -> None:
    levels = [f"level{index}_epe" for index in range(5)]
    print_header("EPE (px)", *(f"level {index}" for index in range(5)), "the middle, within", "cut out")
    for change, row in zip(_CHANGES[:2], table1.SEEDS, strict=False):
        for name, metrics in (
            ("scenes", levels),
            ("large scenes", [*levels, "within_epe", "cut_out_epe"]),
            ("large scenes, muted", levels),
        ):
            cells = [f"{_mean(rows[row], name, metric):.2f}" for metric in metrics]
            print_row(f"{change}, {name}", *cells, *[""] * (7 - len(cells)))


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
    for change, claimed, before, after, dataset in _OTHERS:
        errors = " → ".join(f"{_mean(rows[row], dataset):.2f}" for row in (before, after))
        print_row(change, claimed, errors, *_judged(_gain(rows, before, after, dataset)))


def _read_studies(folder: Path) -> dict[str, Results]:
    return {
        name: [json.loads(path.read_bytes()) for path in sorted(folder.glob(f"seed*/{name}.json"))] for name in _PLOTS
    }


def main(results: str, pictures: str = "") -> None:
    folder, target = Path(results), Path(pictures or results)
    rows, studies = read_rows(folder), _read_studies(folder / GRADIENTS)
    for name, plot in _PLOTS.items():
        plot(studies[name], target / f"{name}.png")
    figures.plot_convergence({row: rows[row] for row in table1.SEEDS}, target / "convergence.png")

    _errors(rows)
    _main_claims(rows)
    _errors_by_level(rows)
    _pooling_claims(rows, read_rows(folder / "pooling"))
    _other_claims(rows)
    _gradient_claims(**studies)


if __name__ == "__main__":
    main(*sys.argv[1:])
