"""The tables and figures of docs/claims.md, from the raw results that its commands write.

python -m benchmarks.claims docs/claims
"""

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.experiments import read_rows
from benchmarks.timing import print_header, print_row
from iofpl_jax.studies import figures, intervals, tables
from iofpl_jax.studies.intervals import Interval, Seeds
from iofpl_jax.training.config_files import named_rows

Results = list[dict[str, Any]]

_SCENES = "synthetic val"
_PLOTS = {"variance": figures.plot_variance, "smoothness": figures.plot_smoothness, "ncc": figures.plot_ncc}


def verdict(found: Interval, threshold: float, claimed_side: int = 1) -> str:
    """On the claim that a measure lies above `threshold`, or with a side of −1, below."""
    return {1: "supports", 0: "cannot tell", -1: "contradicts"}[claimed_side * found.side_of(threshold)]


def _gradient_claims(variance: Results, smoothness: Results, ncc: Results) -> None:
    def ratio(results: Results, *keys: str) -> Seeds:
        stopped, baseline = (figures.means(results, name, *keys) for name in ("stopped", "baseline"))
        return np.exp(np.log(stopped / baseline).mean(1))  # Geometric, since both span decades.

    print_header("the paper's claim", "our measure", "ours", "verdict")
    for index, level in enumerate(ncc[0]["levels"]):
        found = intervals.mean(figures.means(ncc, "ncc", index).mean(1))
        print_row("the gradients oppose each other", f"NCC at level {level}", f"{found:.2f}", verdict(found, 0, -1))
    stopped, baseline = (np.mean([run["loss"][name][-200:] for run in ncc], 1) for name in ("stopped", "baseline"))
    for claim, measure, ratios in (
        ("stopping lowers the training loss", "ratio over the last 200 steps", stopped / baseline),
        ("stopping lowers the variance", "ratio", ratio(variance, "overall")),
        ("stopping lowers β", "ratio", ratio(smoothness)),
    ):
        found = intervals.ratio(ratios)
        print_row(claim, measure, f"{found:.2f}", verdict(found, 1, -1))
    for claim, measure, key, threshold in (
        ("stopping is smoother on most steps", "share of the steps", "share_smoother", 0.5),
        ("the stopped gradient still descends", "NCC with the baseline's", "correlation", 0),
    ):
        found = intervals.mean(figures.means(smoothness, key).mean(1))
        print_row(claim, measure, f"{found:.2f}", verdict(found, threshold))


def _training_claims(rows: dict[str, dict[str, Any]]) -> None:
    def compare(change: str, paper: str, before: str, after: str, dataset: str = _SCENES, metric: str = "epe") -> None:
        gain = tables.paired_gain(rows[before], rows[after], dataset, metric)
        assert gain, change
        print_row(change, paper, f"{gain:.1f}", verdict(gain, 0))

    papers = {row: epe for row, (epe, _) in named_rows("ablation").items() if epe}
    chain = [row for row in rows if row.startswith("small/")]
    print_header("change", "the paper's gain (%)", "our gain (%)", "verdict")
    changes = ("+ stopping", "+ sampling", "+ cues", "+ SAD", "+ max-pooling", "all five")
    for change, pair in zip(changes, [*itertools.pairwise(chain), (chain[0], chain[-1])], strict=True):
        old, new = (papers[row.replace("small/", "chairs2/")] for row in pair)
        compare(change, f"{100 * (1 - new / old):.1f}", *pair)
    compare("+ sampling, on small fast objects", "pictures only", chain[1], chain[2], metric="small_fast_epe")
    compare("+ max-pooling, on small fast objects", "pictures only", chain[4], chain[5], metric="small_fast_epe")
    compare("stopping, in `hd3_study`", "14.6", "study/baseline", "study/stop")
    compare("stopping, in stereo", "about 10", "small-stereo/baseline", "small-stereo/stop")
    compare("stopping, in PWC-Net", "over 10 early, 2 at the end", "small-pwc/baseline", "small-pwc/stop")


def main(results: str, pictures: str = "") -> None:
    """`results` has a folder `seedN` for each seed of the studies, and the ablations `hd3` and `others`."""
    folder, target = Path(results), Path(pictures or results)
    studies = {
        name: [json.loads(path.read_bytes()) for path in sorted(folder.glob(f"seed*/{name}.json"))] for name in _PLOTS
    }
    hd3, others = (json.loads((folder / name / "ablation.json").read_bytes())["rows"] for name in ("hd3", "others"))
    for name, plot in _PLOTS.items():
        plot(studies[name], target / f"{name}.png")
    figures.plot_convergence(hd3 | others, target / "convergence.png")

    _gradient_claims(**studies)
    _training_claims(hd3 | others | read_rows(folder))
    print("", tables.as_markdown(hd3), "", tables.as_markdown(others), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
