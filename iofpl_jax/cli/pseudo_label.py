"""Label a dataset once with a teacher's filtered flow, for distillation.

Set the filters with --config.distill.filters.KEY=VALUE, and train with --config.distill.labels=DIR.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_dataset(parser, default_split="all")
    parser.add_argument("--checkpoint", metavar="PATH", help=f"the teacher: {options.CHECKPOINT_HELP}")
    parser.add_argument("--config", default="kitti", help="whose filters to use (default: kitti)")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="each dataset gets a subfolder")


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.training.config_files import load_config, typed
    from iofpl_jax.training.teacher import label_dataset
    from iofpl_jax.weights.stored import check_finished

    check_finished(arguments.checkpoint)
    filters = typed(load_config(arguments.config, arguments.overrides)).distill.filters
    dataset = options.open_dataset(arguments, "flow")
    shares = label_dataset(iofpl_jax.load(arguments.checkpoint), dataset, arguments.output, filters)
    print("Pixels kept: " + ", ".join(f"{name} {share:.1%}" for name, share in shares.items() if name != "all"))
    print(f"Labelled {shares['all']:.1%} of the pixels. Look at {arguments.output / dataset.name / 'preview.png'}.")
