"""Adapt a model to your own footage, without ground truth.

It takes minutes on a CPU, and the same command resumes it. Set any key of the trainer's config
with --config.KEY=VALUE, as in --config.train.steps=2000.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("footage", type=Path, help="a video, a folder of frames, a stack, or a list file of pairs")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .npz file to write")
    parser.add_argument("--checkpoint", metavar="START", help=options.CHECKPOINT_HELP)
    parser.add_argument("--config", default="adapt", help=f"{options.CONFIG_HELP} (default: adapt)")
    parser.add_argument("--workdir", type=Path, help="for the labels and the run (default: OUTPUT_adaptation)")
    parser.add_argument("--pairs", type=options.positive(int), help="how many to use (default: seven megapixels)")
    parser.add_argument("--max-side", type=options.positive(int), metavar="PX", help="scale larger frames down first")


def run(arguments: argparse.Namespace) -> None:
    from iofpl_jax.adaptation import adapt

    keywords = {name: getattr(arguments, name) for name in ("config", "overrides", "workdir", "pairs", "max_side")}
    verdict = adapt(arguments.footage, arguments.output, arguments.checkpoint, **keywords)
    print(f"Wrote {arguments.output}. Look at {verdict.picture}.\n{verdict}")
