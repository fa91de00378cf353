"""Estimate flow for two frames, a folder of frames, a TIFF stack, a video or a list file of pairs.

For two frames, the output's extension names the format: .flo, .pfm, .flo5, .npy, or .png or .jpg for a colour
picture. For more, the output is a video (.mp4, .webm, .avi, .mov, .mkv, .gif) or a folder.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError

_FORMATS = ("flo", "kitti", "pfm", "flo5", "npy", "picture")
_EXTRAS = {
    "backward": "the backward flow",
    "confidence": "the confidence, as a grey picture",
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


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.footage.clips import open_clip
    from iofpl_jax.footage.outputs import write_clip
    from iofpl_jax.footage.targets import choose_targets

    clip = open_clip(arguments.inputs)
    estimator = iofpl_jax.load(arguments.checkpoint)
    model = estimator.config
    if model.task == "stereo" and (arguments.backward or arguments.occlusion or not clip.is_two_sided):
        raise InputError(
            "This checkpoint is a stereo model: it needs a left and a right input, and runs in one direction."
        )
    if model.family == "pwc" and arguments.confidence:
        raise InputError("This checkpoint is a PWC-Net, which has no confidence. Drop --confidence.")

    extras = [name for name in _EXTRAS if getattr(arguments, name)]
    targets = choose_targets(arguments.inputs[0], clip, arguments.output, arguments.format, extras, model.components)
    flow, replaced = targets[0], ""
    if not arguments.output and not clip.is_one_pair and flow.file_for(clip.names[0]).exists():
        replaced = f" That replaced an earlier {flow.path.parent if flow.folder else flow.path}; -o names another."
    count = write_clip(estimator, clip, targets, arguments.scale, arguments.max_side)
    written = ", ".join(str(target.file_for("*")) for target in targets)
    print(f"Wrote {written}{f' for {count} pairs' * (count > 1)}.{replaced}")
