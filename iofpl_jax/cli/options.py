"""Arguments that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from iofpl_jax.errors import InputError

if TYPE_CHECKING:
    from iofpl_jax.data import Dataset
    from iofpl_jax.data.sample import Task

CONFIG_HELP = "a config file, a shipped config's name or a run's folder, with any :variant"
CHECKPOINT_HELP = "a work directory, checkpoint or exported file, or a shipped model: iofpl, default, fast or stereo"
DATASET_HELP = (
    "of: synthetic chairs chairs2 things things_subset sintel kitti2012 kitti2015 middlebury hd1k spring list"
)
ROOT_HELP = "the download, its parent, prepared data or a list file"
SPLIT_HELP = "such as train, val, all, final:fold1of3, or a list file"


def positive(kind: type) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be above zero and finite, but is {text}")
        return kind(text)

    return positive_number


def add_dataset(parser: argparse.ArgumentParser, default_split: str | None) -> None:
    parser.add_argument("--dataset", required=True, metavar="NAME", help=f"one {DATASET_HELP}")
    parser.add_argument("--root", default="", metavar="DIR", help=ROOT_HELP)
    if default_split is not None:
        described = default_split or "val where there is one, else all"
        parser.add_argument("--split", default=default_split, help=f"{SPLIT_HELP} (default: {described})")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="also replace files that were not named one by one")


def add_task(parser: argparse.ArgumentParser, default: str | None) -> None:
    described = default or "the checkpoint's, else flow"
    parser.add_argument("--task", choices=("flow", "stereo"), default=default, help=f"(default: {described})")


def open_dataset(arguments: argparse.Namespace, task: "Task") -> "Dataset":
    from iofpl_jax import data

    return data.open_dataset(arguments.dataset, arguments.root, arguments.split, task=task)


def run_name(config: str) -> str:
    file, _, variant = config.partition(":")
    return "_".join(filter(None, [Path(file).stem, *variant.split("/")]))


def check_suffix(output: Path, *suffixes: str) -> None:
    if output.suffix.lower() not in suffixes:
        raise InputError(f"{output} does not name a format that this command writes. Use {' or '.join(suffixes)}.")
