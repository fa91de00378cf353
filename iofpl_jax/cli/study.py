"""Measure what gradient stopping, or another change, does to a model's gradients.

Training follows the first of the two variants, by default the config without stopping.
Set any config key with --config.KEY=VALUE.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "studies",
        nargs="+",
        choices=("variance", "levels", "noise", "smoothness", "ncc"),
        help="one or more; they share one training",
    )
    parser.add_argument("--config", help=f"{options.CONFIG_HELP} (default: the checkpoint's own)")
    parser.add_argument("--checkpoint", metavar="PATH", help="the weights to start from (default: the config's)")
    parser.add_argument(
        "--compare",
        nargs=2,
        default=("no-stop", "stop"),
        metavar="VARIANT",
        help="words or KEY=VALUE (default: no-stop stop)",
    )
    parser.add_argument(
        "--workdir", type=Path, help="for the JSON, the figures and study.md (default: runs/NAME_study)"
    )
    whole = options.positive(int)
    parser.add_argument("--steps", type=whole, help="how much of the training to follow (default: 300)")
    parser.add_argument(
        "--points", type=whole, help="how often to measure; 1 trains nothing (default: 7, or 1 for a checkpoint)"
    )
    parser.add_argument("--batches", type=whole, default=12, help="for each measurement (default: 12)")
    parser.add_argument("--seeds", type=whole, default=1, help="two or more give 95%% intervals (default: 1)")


def run(arguments: argparse.Namespace) -> None:
    if not arguments.config and not arguments.checkpoint:
        raise InputError("Give --config, --checkpoint or both.")

    from iofpl_jax.studies.runs import run_studies
    from iofpl_jax.training.config_files import config_of, load_config
    from iofpl_jax.weights.stored import newest_checkpoint

    checkpoint = arguments.checkpoint and newest_checkpoint(arguments.checkpoint)  # The run need not have finished.
    if arguments.config:
        start = {"init_from": checkpoint, "init_encoder_from": ""} if checkpoint else {}
        config = load_config(arguments.config, start | arguments.overrides)
    else:
        config = config_of(checkpoint, arguments.overrides)
    follows_training = arguments.config or arguments.steps
    sizes = {"steps": arguments.steps or 300, "points": arguments.points or (7 if follows_training else 1)}
    workdir = arguments.workdir or Path("runs", f"{options.run_name(arguments.config or arguments.checkpoint)}_study")
    sizes |= {"batches": arguments.batches, "seeds": arguments.seeds}
    print(run_studies(arguments.studies, config, workdir, **sizes, compared=arguments.compare))
