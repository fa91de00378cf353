"""Write a model as one portable file: its weights (.npz), or a program for another runtime (.onnx, .stablehlo).

Several checkpoints of one model give their mean.
"""

import argparse
import re
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError

_PROGRAMS = (".onnx", ".stablehlo")
_LEAST_LIKENESS = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, nargs="+", help=options.CHECKPOINT_HELP)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .npz, .onnx or .stablehlo file to write")
    parser.add_argument("--half", action="store_true", help="for .npz and .onnx: float16 kernels, for half the size")
    parser.add_argument("--size", metavar="HEIGHTxWIDTH", help="for .onnx and .stablehlo: the frames' size")


def run(arguments: argparse.Namespace) -> None:
    from iofpl_jax.io.paths import refuse_to_overwrite
    from iofpl_jax.weights.exported import likeness, mean_weights, write_exported
    from iofpl_jax.weights.stored import read_weights

    output, size, checked = arguments.output, _size(arguments), ""
    refuse_to_overwrite([output], filter(None, [*arguments.checkpoint, arguments.parts]))
    options.check_suffix(output, ".npz", *_PROGRAMS)
    models = [*map(read_weights, arguments.checkpoint)]
    weights = mean_weights(models)
    for source, model in zip(arguments.checkpoint, models[:-1], strict=False):
        if likeness(model, models[-1]) < _LEAST_LIKENESS:
            raise InputError(
                f"{source} and {arguments.checkpoint[-1]} have too little in common for their mean to be a model. "
                "Average only nearby checkpoints of one training."
            )
    if size:
        from iofpl_jax.exporting.formats import export
        from iofpl_jax.inference import Estimator

        distance = export(Estimator(weights.config, weights.variables), output, size, arguments.half)
        checked = f" On two test pairs, its flow is {distance:.1g} px from the library's."
    else:
        write_exported(output, weights, half=arguments.half)
    print(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB).{checked}")


def _size(arguments: argparse.Namespace) -> tuple[int, int] | None:
    from iofpl_jax.io.files import MAX_PIXELS

    if arguments.output.suffix.lower() not in _PROGRAMS:
        if arguments.size is not None:
            raise InputError(f"--size is for {' and '.join(_PROGRAMS)} files. Weights serve frames of any size.")
        return None
    if arguments.half and arguments.output.suffix.lower() != ".onnx":
        raise InputError(f"--half is for .npz and .onnx files. {arguments.output} computes in float32.")
    sides = re.fullmatch(r"(\d+)[xX×](\d+)", arguments.size or "")
    if not sides or not 0 < int(sides[1]) * int(sides[2]) <= MAX_PIXELS:
        raise InputError(
            f"{arguments.output} needs the frames' size, of up to {MAX_PIXELS:,} pixels, as in --size 436x1024 "
            f"(height first){f', but got {arguments.size}' * bool(arguments.size)}."
        )
    return int(sides[1]), int(sides[2])
