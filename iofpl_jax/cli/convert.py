"""Convert a flow or disparity file to another format, or to a colour picture.

The formats are .flo, KITTI .png, .pfm, .flo5 and .npy. It also reads .exr and .npz.
"""

import argparse
import math
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError


def factors(text: str) -> tuple[float, ...]:
    values = tuple(map(float, text.split(",")))
    if not all(math.isfinite(value) and value for value in values):
        raise ValueError(text)
    return values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path, nargs="?", help="its extension names the format; .jpg is a picture")
    parser.add_argument("-o", "--output", type=Path, dest="output_option", metavar="OUTPUT", help="the same")
    parser.add_argument("--picture", action="store_true", help="write a .png as colours, not as KITTI's encoding")
    parser.add_argument("--swap", action="store_true", help="exchange u and v")
    parser.add_argument(
        "--multiply", type=factors, default=(1.0,), metavar="U[,V]", help="then multiply: --multiply=-1,1"
    )
    parser.add_argument("--scale", type=options.positive(float), metavar="PX", help="the length shown at full colour")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from iofpl_jax import io, viz
    from iofpl_jax.io.flow import FORMATS, read_field, write_field
    from iofpl_jax.io.images import IMAGE_SUFFIXES
    from iofpl_jax.io.paths import refuse_to_overwrite

    output = arguments.output or arguments.output_option
    if output is None:
        raise InputError("Name the output file, as in: iofpl convert flow.flo flow.pfm")
    refuse_to_overwrite([output], [arguments.input])
    field, suffix = read_field(arguments.input), output.suffix.lower()
    if max(len(arguments.multiply), 1 + arguments.swap) > field.shape[-1]:
        raise InputError(f"{arguments.input} has {field.shape[-1]} components: too few for this --swap or --multiply.")
    field = field[..., :: -1 if arguments.swap else 1] * np.float32(arguments.multiply)
    if arguments.picture or (suffix in IMAGE_SUFFIXES and suffix not in FORMATS):
        io.write_image(output, viz.flow_to_rgb(field, arguments.scale))
        print(f"Wrote {output} as a colour picture.")
    else:
        write_field(output, field)
        print(f"Wrote {output}{' as 16-bit KITTI values (--picture gives colours)' if suffix == '.png' else ''}.")
