"""Write a checkpoint's weights as one portable file. Several checkpoints of one model give their mean."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, nargs="+", help="a work directory, checkpoint or exported file")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .npz file to write")
    parser.add_argument("--half", action="store_true", help="store kernels as float16, for half the size")


def run(arguments: argparse.Namespace) -> None:
    from iofpl_jax.io.paths import refuse_to_overwrite
    from iofpl_jax.weights.exported import mean_weights, write_exported
    from iofpl_jax.weights.stored import read_weights

    refuse_to_overwrite([arguments.output], arguments.checkpoint)
    write_exported(arguments.output, mean_weights([*map(read_weights, arguments.checkpoint)]), half=arguments.half)
    print(f"Wrote {arguments.output} ({arguments.output.stat().st_size / 1e6:.1f} MB).")
