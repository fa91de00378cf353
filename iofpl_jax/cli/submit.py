"""Predict a benchmark's test set in the layout that its server expects."""

import argparse
from pathlib import Path

from iofpl_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dataset", required=True, choices=("sintel", "kitti2012", "kitti2015"))
    parser.add_argument("--root", required=True, metavar="DIR", help="the download, its parent, or prepared data")
    parser.add_argument("--split", default="test", help="(default: test)")
    parser.add_argument("--checkpoint", metavar="PATH", help=options.CHECKPOINT_HELP)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .zip file for KITTI, a folder for Sintel")


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.evaluation.submissions import write_submission
    from iofpl_jax.weights.stored import check_finished

    check_finished(arguments.checkpoint)
    estimator = iofpl_jax.load(arguments.checkpoint)
    dataset = options.open_dataset(arguments, estimator.config.task)
    written = write_submission(estimator, dataset, arguments.output)
    next_step = "Pack it with the benchmark's bundler." if dataset.name == "sintel" else "Upload it as it is."
    print(f"Wrote {len(dataset)} predictions to {written}. {next_step}")
