"""Convert an HD³ model-zoo or ptlflow checkpoint into an iofpl-jax weights file."""

import argparse
from pathlib import Path

from iofpl_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("weights", type=Path, help="a .pth or .ckpt file, or a state dict as .npz")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .npz file to write")


def run(arguments: argparse.Namespace) -> None:
    from iofpl_jax.io.paths import refuse_to_overwrite
    from iofpl_jax.models.factory import parameter_count
    from iofpl_jax.weights.exported import write_exported
    from iofpl_jax.weights.hd3_import import import_hd3

    refuse_to_overwrite([arguments.output], [arguments.weights])
    options.check_suffix(arguments.output, ".npz")
    weights = import_hd3(arguments.weights)
    write_exported(arguments.output, weights)
    model = weights.config
    print(
        f"Wrote {arguments.output}: HD³ for {model.task}, {model.encoder} encoder, {model.decoder} decoder, "
        f"{'with' if model.context else 'without'} context, {parameter_count(weights.variables):,} parameters."
    )
