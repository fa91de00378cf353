"""The tables and figures of docs/claims.md, from the raw results that its commands write.

python -m benchmarks.claims docs/claims
"""

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from benchmarks.timing import print_header, print_row
from iofpl_jax.studies import figures, tables
from iofpl_jax.training.config_files import named_rows

Seeds = Float[np.ndarray, "seeds"]
Results = list[dict[str, Any]]

_SCENES = "synthetic val"
_PLOTS = {"variance": figures.plot_variance, "smoothness": figures.plot_smoothness, "ncc": figures.plot_ncc}


def verdict(lower: Seeds | float, higher: Seeds | float) -> str:
    """On the claim that `lower` is below `higher`. Only ranges that do not meet decide it."""
    if np.max(lower) < np.min(higher):
        return "supports"
    return "contradicts" if np.min(lower) > np.max(higher) else "cannot tell"


def _spread(values: Seeds, digits: int = 2) -> str:
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1):.{digits}f}".replace("-", "−")


def _gradient_claims(variance: Results, smoothness: Results, ncc: Results) -> None:
    def ratio(results: Results, *keys: str) -> Seeds:
        stopped, baseline = (figures.means(results, name, *keys) for name in ("stopped", "baseline"))
        return np.exp(np.log(stopped / baseline).mean(1))  # Geometric, since both span decades.

    print_header("the paper's claim", "our measure", "ours", "verdict")
    for index, level in enumerate(ncc[0]["levels"]):
        found = figures.means(ncc, "ncc", index).mean(1)
        print_row("the gradients oppose each other", f"NCC at level {level}", _spread(found, 3), verdict(found, 0))
    stopped, baseline = (np.mean([run["loss"][name][-200:] for run in ncc], 1) for name in ("stopped", "baseline"))
    for claim, measure, found in (
        ("stopping lowers the training loss", "ratio over the last 200 steps", stopped / baseline),
        ("stopping lowers the variance", "ratio", ratio(variance, "overall")),
        ("stopping lowers β", "ratio", ratio(smoothness)),
    ):
        print_row(claim, measure, _spread(found), verdict(found, 1))
    for claim, measure, key, threshold in (
        ("stopping is smoother on most steps", "share of the steps", "share_smoother", 0.5),
        ("the stopped gradient still descends", "NCC with the baseline's", "correlation", 0),
    ):
        found = figures.means(smoothness, key).mean(1)
        print_row(claim, measure, _spread(found), verdict(threshold, found))


def _training_claims(rows: dict[str, dict[str, Any]]) -> None:
    def compare(change: str, paper: str, before: str, after: str, dataset: str = _SCENES, metric: str = "epe") -> None:
        old, new = (np.array([run["scores"][dataset][metric] for run in rows[row]["runs"]]) for row in (before, after))
        print_row(change, paper, _spread(100 * (1 - new / old), 1), verdict(new, old))

    papers = {row: epe for row, (epe, _) in named_rows("ablation").items() if epe}
    chain = [row for row in rows if row.startswith("small/")]
    print_header("change", "the paper's gain (%)", "our gain (%)", "verdict")
    changes = ("+ stopping", "+ sampling", "+ cues", "+ SAD", "+ max-pooling", "all five")
    for change, pair in zip(changes, [*itertools.pairwise(chain), (chain[0], chain[-1])], strict=True):
        old, new = (papers[row.replace("small/", "chairs2/")] for row in pair)
        compare(change, f"{100 * (1 - new / old):.1f}", *pair)
    compare("+ sampling, on small fast objects", "pictures only", chain[1], chain[2], metric="small_fast_epe")
    compare("+ max-pooling, on small fast objects", "pictures only", chain[4], chain[5], metric="small_fast_epe")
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
    _training_claims(hd3 | others)
    print("", tables.as_markdown(hd3), "", tables.as_markdown(others), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
