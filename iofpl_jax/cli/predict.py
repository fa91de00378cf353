"""Estimate flow for two frames, a folder of frames or a video.

For two frames, the output's extension names the format: .flo, .pfm, .flo5, .npy, or .png or .jpg for a colour
picture. For more, the output is a video (.mp4, .webm, .avi, .mov, .mkv) or a folder.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError

if TYPE_CHECKING:
    from iofpl_jax.inference.outputs import Target

_SUFFIXES = {"flo": ".flo", "kitti": ".png", "pfm": ".pfm", "flo5": ".flo5", "npy": ".npy", "picture": ".png"}
_EXTRAS = {
    "backward": "the backward flow",
    "confidence": "the confidence, as a grey picture",
    "occlusion": "the occluded pixels, in white",
    "arrows": "the first frame with arrows",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", type=Path, nargs="+", metavar="INPUT", help="two frames, one or two folders, or a video"
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="(default: flow.flo and flow.png, INPUT_flow/ or INPUT_flow.mp4)"
    )
    parser.add_argument("--checkpoint", metavar="PATH", help=options.CHECKPOINT_HELP)
    parser.add_argument("--format", choices=_SUFFIXES, help="for a folder (default: flo), or kitti for a 16-bit .png")
    parser.add_argument("--max-side", type=options.positive(int), metavar="PX", help="scale larger frames down first")
    parser.add_argument("--scale", type=options.positive(float), metavar="PX", help="the length shown at full colour")
    for name, description in _EXTRAS.items():
        parser.add_argument(f"--{name}", action="store_true", help=f"also write {description}")


def run(arguments: argparse.Namespace) -> None:
    import iofpl_jax
    from iofpl_jax.inference.clips import open_clip
    from iofpl_jax.inference.outputs import write_clip

    clip = open_clip(arguments.inputs)
    estimator = iofpl_jax.load(arguments.checkpoint)
    model = estimator.config
    if model.task == "stereo" and (arguments.backward or arguments.occlusion or len(arguments.inputs) == 1):
        raise InputError(
            "This checkpoint is a stereo model: it needs a left and a right input, and runs in one direction."
        )
    if model.family == "pwc" and arguments.confidence:
        raise InputError("This checkpoint is a PWC-Net, which has no confidence. Drop --confidence.")

    targets = _targets(arguments, model.components)
    count = write_clip(
        lambda pair: estimator(pair.first, pair.second, max_side=arguments.max_side), clip, targets, arguments.scale
    )
    print(f"Wrote {', '.join(str(target.file_for('*')) for target in targets)}{f' for {count} pairs' * (count > 1)}.")


def _targets(arguments: argparse.Namespace, components: int) -> list["Target"]:
    from iofpl_jax.inference.outputs import Target
    from iofpl_jax.io.flow import FORMATS, format_of
    from iofpl_jax.io.images import IMAGE_SUFFIXES
    from iofpl_jax.io.video import CODECS

    source, output, chosen = arguments.inputs[0], arguments.output, arguments.format
    one_pair = len(arguments.inputs) == 2 and not source.is_dir()
    suffix = _SUFFIXES[chosen or ("flo" if components == 2 else "pfm")]
    if output is None and one_pair:
        output = Path("flow" if components == 2 else "disparity").with_suffix(suffix)
    elif output is None:
        output = Path(f"{source.resolve().stem}_flow{'' if source.is_dir() or chosen else '.mp4'}")

    folder = output.is_dir() or not output.suffix or not (one_pair or output.suffix.lower() in CODECS)
    if folder and not output.is_dir() and output.suffix.lower() in (*FORMATS, *IMAGE_SUFFIXES):
        raise InputError(f"{output} can hold only one pair. Name a folder, or a video such as flow.mp4.")
    path = output / f"pair{suffix}" if folder else output
    if (
        chosen
        and path.suffix.lower() != suffix
        and not (chosen == "picture" and path.suffix.lower() in (*IMAGE_SUFFIXES, *CODECS))
    ):
        raise InputError(f"--format {chosen} writes {suffix}, but the output is {output}.")

    if path.suffix.lower() in CODECS:
        form = "video"
    elif path.suffix.lower() in IMAGE_SUFFIXES and chosen != "kitti":
        form = "picture"
    else:
        form = "values"
        format_of(path, components)

    picture_path, picture_form = (path.with_suffix(".png"), "picture") if form == "values" else (path, form)
    targets = [Target(path, "flow", form, folder)]
    if one_pair and not arguments.output and not chosen:
        targets.append(Target(picture_path, "flow", picture_form))
    for name in _EXTRAS:
        if getattr(arguments, name):
            like_flow = name == "backward"
            targets.append(
                Target(path if like_flow else picture_path, name, form if like_flow else picture_form, folder)
            )
    return targets
