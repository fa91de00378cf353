"""Score a model, or another method's files, by a benchmark's official rules.

Give two of --checkpoint and --predictions to compare them side by side.
"""

import argparse
from pathlib import Path
from typing import Any

from iofpl_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_dataset(parser, default_split="")
    options.add_task(parser, default=None)
    parser.add_argument("--checkpoint", action="append", default=[], metavar="PATH", help=options.CHECKPOINT_HELP)
    parser.add_argument(
        "--predictions", action="append", default=[], metavar="DIR", help="a folder that mirrors the ground truth's"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write all results, per pair too")
    parser.add_argument("--histogram", type=Path, metavar="FILE", help="draw the error by flow length")
    parser.add_argument("--per-pair", action="store_true", help="print each pair's result")


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.evaluation import evaluate, report
    from iofpl_jax.io.files import check_writable, write_json
    from iofpl_jax.viz import plots

    checkpoints = arguments.checkpoint or ([] if arguments.predictions else [None])
    estimators = {path or "default": iofpl_jax.load(path) for path in checkpoints}
    task: Any = arguments.task or next((estimator.config.task for estimator in estimators.values()), "flow")
    dataset = options.open_dataset(arguments, task)
    for output in filter(None, (arguments.json, arguments.histogram)):
        check_writable(output)
    plots.format_of(arguments.histogram or "")
    methods = estimators | {folder: folder for folder in arguments.predictions}
    results = {name: evaluate(method, dataset, progress=True) for name, method in methods.items()}

    print(report.as_text(results, per_pair=arguments.per_pair))
    if arguments.json:
        first, *others = ({"method": name, **result} for name, result in results.items())
        write_json(arguments.json, {**first, "compared": others} if others else first)
    if arguments.histogram:
        plots.plot_histograms({name: result["histogram"] for name, result in results.items()}, arguments.histogram)
