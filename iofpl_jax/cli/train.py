"""Train a model, or resume its training.

Set any config key with --config.KEY=VALUE, as in --config.train.steps=1000.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import hosts, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, help=options.CONFIG_HELP)
    parser.add_argument("--workdir", type=Path, help="where the run is kept (default: runs/CONFIG)")
    parser.add_argument("--all-stages", action="store_true", help="train a recipe's stages, from random weights")
    hosts.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    hosts.join(arguments)

    from iofpl_jax import training
    from iofpl_jax.training.stages import train_stages

    workdir = arguments.workdir or Path("runs", options.run_name(arguments.config))
    if arguments.all_stages:
        train_stages(arguments.config, arguments.overrides, workdir)
    else:
        training.train_and_evaluate(training.load_config(arguments.config, arguments.overrides), workdir)
