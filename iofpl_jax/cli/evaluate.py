"""Score models, or other methods' files, by the benchmarks' official rules.

Several datasets, checkpoints and folders of predictions come out as one table.
"""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError

if TYPE_CHECKING:
    from iofpl_jax.data import Dataset

Results = dict[str, dict[str, dict[str, Any]]]  # By dataset, then by method.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    parser.add_argument("--dataset", required=True, metavar="NAME[:SPLIT]", help=options.DATASET_HELP, **several)
    parser.add_argument("--root", metavar="DIR", help=f"{options.ROOT_HELP}; one for all, or one each", **several)
    parser.add_argument("--split", default="", help=f"{options.SPLIT_HELP} (default: val where there is one, else all)")
    options.add_task(parser, default=None)
    parser.add_argument("--checkpoint", metavar="PATH", help=options.CHECKPOINT_HELP, **several)
    parser.add_argument("--predictions", metavar="DIR", help="a folder that mirrors the ground truth's", **several)
    parser.add_argument("--per-pair", action="store_true", help="print each pair's result")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write all results, per pair too")
    parser.add_argument("--table", type=Path, metavar="FILE", help="write the table as .md or .tex")
    parser.add_argument("--histogram", type=Path, metavar="FILE", help="draw the error by flow length")
    parser.add_argument("--error-maps", type=Path, metavar="DIR", help="draw the worst pairs")
    parser.add_argument("--worst", type=options.positive(int), default=5, metavar="N", help="how many (default: 5)")


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.evaluation import error_maps, evaluate, predictors
    from iofpl_jax.io.files import check_writable
    from iofpl_jax.viz import plots

    checkpoints = arguments.checkpoint or ([] if arguments.predictions else [None])
    estimators = {path or "default": iofpl_jax.load(path) for path in checkpoints}
    task: Any = arguments.task or next((estimator.config.task for estimator in estimators.values()), "flow")
    datasets = _open_datasets(arguments, task)
    methods = estimators | {folder: folder for folder in arguments.predictions}

    # Every mistake shows before the first pair is scored.
    jobs = {}
    for name, dataset in datasets.items():
        for label, method in methods.items():
            if label in arguments.predictions and len(datasets) > 1:
                method = Path(label, dataset.name)
            predictors.predictor(method, dataset)
            subfolders = [_as_folder(key) for key, keys in ((name, datasets), (label, methods)) if len(keys) > 1]
            count = min(arguments.worst, len(dataset))
            maps = (
                error_maps.files_in(arguments.error_maps.joinpath(*subfolders), count) if arguments.error_maps else []
            )
            jobs[name, label] = method, maps
    pictures = [file for _, maps in jobs.values() for file in maps]
    if arguments.table:
        options.check_suffix(arguments.table, ".md", ".tex")
    plots.format_of(arguments.histogram or "")
    for output in filter(None, (arguments.json, arguments.table, arguments.histogram, *pictures)):
        check_writable(output)

    results: Results = {name: {} for name in datasets}
    for (name, label), (method, maps) in jobs.items():
        results[name][label] = evaluate(method, datasets[name], progress=True)
        if maps:
            error_maps.write_worst(method, datasets[name], results[name][label], maps)
    _report(results, arguments)


def _open_datasets(arguments: argparse.Namespace, task: Any) -> dict[str, "Dataset"]:
    from iofpl_jax.data import open_dataset
    from iofpl_jax.evaluation.scoring import check_scorable

    words, roots = [word for given in arguments.dataset for word in given.split(",")], arguments.root or [""]
    if len(roots) not in (1, len(words)):
        raise InputError(f"There are {len(roots)} roots for {len(words)} datasets. Give one --root, or one each.")
    datasets = {}
    for word, root in zip(words, roots * (len(words) // len(roots)), strict=True):
        name, _, split = word.partition(":")
        label = f"{word} {root}" if words.count(word) > 1 else word
        datasets[label] = open_dataset(name, root, split or arguments.split, task=task)
        check_scorable(datasets[label])
    return datasets


def _as_folder(name: str) -> str:
    return re.sub(r"[^\w+=-]+", "_", name)


def _report(results: Results, arguments: argparse.Namespace) -> None:
    from iofpl_jax.evaluation import report
    from iofpl_jax.io import files, tables
    from iofpl_jax.viz import plots

    table, several = report.overview(results), len(results) > 1
    for by_method in results.values() if arguments.per_pair or not several else ():
        print(report.as_text(by_method, per_pair=arguments.per_pair), end="\n" * (1 + several))
    if several:
        print(tables.as_markdown(table))
    if arguments.table and arguments.table.suffix.lower() == ".tex":
        tables.write_latex(arguments.table, [table])
    elif arguments.table:
        files.write_bytes(arguments.table, tables.as_markdown(table).encode(), b"\n")

    each = [(name, method, result) for name, by_method in results.items() for method, result in by_method.items()]
    if arguments.json:
        first, *others = ({"method": method, **result} for _, method, result in each)
        files.write_json(arguments.json, {**first, "compared": others} if others else first)
    if arguments.histogram:
        bars = {f"{method}, {name}" if several else method: result["histogram"] for name, method, result in each}
        plots.plot_histograms(bars, arguments.histogram)
