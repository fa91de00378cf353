"""Estimate flow for two frames, a folder of frames, a TIFF stack, a video or a list file of pairs.

For two frames, the output's extension names the format: .flo, .pfm, .flo5, .npy, or .png or .jpg for a colour
picture. For more, the output is a video (.mp4, .webm, .avi, .mov, .mkv, .gif) or a folder. A .nc file gets
a series of velocities.
"""

import argparse
from functools import partial
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError

_FORMATS = ("flo", "kitti", "pfm", "flo5", "npy", "picture")
_EXTRAS = {
    "backward": "the backward flow",
    "confidence": "the confidence, as a grey picture; beside .npy flow, as floats too",
    "occlusion": "the occluded pixels, in white",
    "arrows": "the first frame with arrows",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="two frames; one or two folders, stacks or videos; or a list",
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="(default: flow.flo and flow.png, INPUT_flow/ or INPUT_flow.mp4)"
    )
    parser.add_argument("--checkpoint", metavar="PATH", help=options.CHECKPOINT_HELP)
    parser.add_argument("--format", choices=_FORMATS, help="for a folder (default: flo), or kitti for a 16-bit .png")
    parser.add_argument("--max-side", type=options.positive(int), metavar="PX", help="scale larger frames down first")
    parser.add_argument("--scale", type=options.positive(float), metavar="PX", help="the length shown at full colour")
    for name, description in _EXTRAS.items():
        parser.add_argument(f"--{name}", action="store_true", help=f"also write {description}")
    parser.add_argument(
        "--pairing", choices=("consecutive", "double"), help="double: frames (0, 1), (2, 3), ... (default: consecutive)"
    )
    parser.add_argument(
        "--step", type=options.positive(int), default=1, metavar="N", help="take every Nth frame, or double frame"
    )
    parser.add_argument("--mask", type=Path, metavar="FILE", help="a picture whose white pixels are ignored")
    parser.add_argument("--remove-background", action="store_true", help="subtract the median frame first")
    series = parser.add_argument_group("for a .nc output")
    series.add_argument("--pixel-size", type=options.positive(float), metavar="METRES", help="with --dt, gives m/s")
    series.add_argument("--dt", type=options.positive(float), metavar="SECONDS", help="from one frame to the next")
    series.add_argument(
        "--grid", type=options.positive(int), default=1, metavar="PX", help="average cells of this side"
    )


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.footage.opening import open_clip
    from iofpl_jax.footage.pairing import Pairing
    from iofpl_jax.inference import clips
    from iofpl_jax.inference.masks import read_mask
    from iofpl_jax.inference.result import ONE_DIRECTION
    from iofpl_jax.outputs.targets import check_targets, choose_targets
    from iofpl_jax.outputs.velocities import Calibration
    from iofpl_jax.outputs.writing import write_clip

    calibration = Calibration(arguments.pixel_size, arguments.dt, arguments.grid)
    ignored = read_mask(arguments.mask)
    clip = open_clip(arguments.inputs, Pairing(arguments.pairing, arguments.step), arguments.mask)
    estimator = iofpl_jax.load(arguments.checkpoint)
    model = estimator.config
    if model.components == 1 and (arguments.backward or arguments.occlusion):
        raise InputError(ONE_DIRECTION)
    if model.family == "pwc" and arguments.confidence:
        raise InputError("This checkpoint is a PWC-Net, which has no confidence. Drop --confidence.")

    extras = [name for name in _EXTRAS if getattr(arguments, name)]
    components = model.result_components
    targets = choose_targets(arguments.inputs[0], clip, arguments.output, arguments.format, extras, components)
    if calibration != Calibration() and targets[0].form != "series":
        raise InputError("--pixel-size, --dt and --grid are for a series of velocities. Add -o velocity.nc.")
    calibration.check(clip)
    check_targets(clip, targets, is_named=bool(arguments.output))
    clip = clips.prepared(clip, model, arguments.remove_background, ignored)
    options = {"max_side": arguments.max_side, "ignored": ignored, "consecutive": not clip.pairing.is_double}
    predict = partial(clips.predicted, model, estimator.variables, **options)

    count = write_clip(predict, clip, targets, arguments.scale, calibration)
    written = ", ".join(str(target.file_for("*")) for target in targets)
    print(f"Wrote {written}{f' for {count} pairs' * (count > 1)}.")
