"""Reading weights from wherever they are stored, and the format of a checkpoint.

A checkpoint is an Orbax step folder. Its `metadata` item is JSON: the format version, the run's config, its
progress, and a checksum for each of the other items, which are trees of arrays.
"""

import errno
import json
import logging
import os
import re
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from iofpl_jax import migration, settings
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_version
from iofpl_jax.io.paths import plainly_named
from iofpl_jax.losses import LossConfig
from iofpl_jax.models import factory
from iofpl_jax.small.config import parse_model
from iofpl_jax.weights.exported import Weights, check_values, flat, read_exported
from iofpl_jax.weights.shipped import SHIPPED, locate

CHECKPOINT_VERSION = 1

Found = TypeVar("Found")

_log = logging.getLogger(__name__)


_PAUSES = (0, 0.2, 1.0)  # Seconds before each attempt at reading.


class DamagedCheckpointError(InputError):
    """Its files can be read, and they are wrong or incomplete."""


def read_weights(path: PathLike | None = None, *, finite: bool = True) -> Weights:
    """By name, or from an exported file, a checkpoint, or a folder of checkpoints or a work directory (the latest)."""
    path = locate(path)
    if path in SHIPPED.values():
        return read_exported(path, check=False)
    weights = read_exported(path) if path.is_file() else _from_newest(path, _read_checkpoint_weights)
    check_values(path, flat(weights.variables), finite=finite)
    return weights


def read_settings(path: PathLike) -> dict[str, Any]:
    """The config that a checkpoint was trained with; of an exported file, its `model` section, and any `loss`."""
    path = locate(path)
    if path.is_file():
        return read_exported(path, check=path not in SHIPPED.values()).sections
    return _from_newest(path, read_metadata)["config"]


def check_finished(source: PathLike | None) -> None:
    """A run's folder stands for its end. One of its checkpoints, or its `best`, stands for itself."""
    path = locate(source)
    folder = path if path.name == "checkpoints" else path / "checkpoints"
    if path.is_dir() and step_folders(folder):
        progress = _from_newest(folder, read_metadata)["progress"]
        if progress["step"] < progress.get("total_steps", 0):
            raise InputError(
                f"The run in {path} stopped at step {progress['step']} of {progress['total_steps']}. Let it finish, "
                f"or name one checkpoint, such as {folder / str(progress['step'])}."
            )


def newest_checkpoint(source: PathLike) -> str:
    """If `source` is a run's folder. Otherwise `source` itself."""
    path = locate(source)
    return str(next(iter(step_folders(path / "checkpoints") if path.is_dir() else []), source))


def _from_newest(path: Path, read: Callable[[Path], Found]) -> Found:
    candidates = [path] if (path / "metadata").is_dir() else step_folders(path / "checkpoints") or step_folders(path)
    if not candidates:
        problem = f"{path} holds no checkpoint" if path.exists() else f"The checkpoint {path} does not exist"
        names = ", ".join(SHIPPED)
        raise InputError(f"{problem}. Give a work directory, a checkpoint, an exported file, or one of: {names}.")
    for folder in candidates[:-1]:
        try:
            return read(folder)
        except DamagedCheckpointError as error:
            _log.warning("%s Trying the one before it.", error)
    return read(candidates[-1])


def _read_checkpoint_weights(folder: Path) -> Weights:
    sections = read_metadata(folder)["config"]
    config = parse_model(sections["model"])
    # Predicting must not need the file that defines someone's own loss.
    loss = None if sections["loss"].get("name") else settings.parse(LossConfig, sections["loss"], "loss.")
    return Weights(config, read_item(folder, "weights", factory.shapes(config)), loss)


def step_folders(folder: Path) -> list[Path]:
    """The finished checkpoints in a folder, newest first. Orbax names one by its step only once it is whole."""

    def listed() -> list[Path]:
        try:
            return [entry for entry in folder.iterdir() if entry.name.isdecimal() and entry.is_dir()]
        except (FileNotFoundError, NotADirectoryError):
            return []

    steps = _patiently(listed, folder, "its list of files")
    return sorted(steps, key=lambda entry: -int(entry.name))


def checksum(tree: Any) -> int:
    total = 0
    for leaf in jax.tree.leaves(tree):
        total = zlib.crc32(np.ascontiguousarray(leaf).data, total)
    return total


def read_metadata(folder: Path) -> dict[str, Any]:
    def read() -> tuple[dict[str, Any], int]:
        metadata = json.loads((folder / "metadata" / "metadata").read_bytes())
        return metadata, int(metadata["format_version"])

    metadata, version = _patiently(read, folder, "its metadata")
    check_version(folder, version, CHECKPOINT_VERSION)
    return migration.record(metadata)


def read_item(folder: Path, name: str, like: Any) -> Any:
    """An item as NumPy arrays with the structure of `like`, whatever devices wrote it."""
    import orbax.checkpoint as ocp  # Slow to import, and exported weights do not need it.
    from etils import epath

    expected = read_metadata(folder)["checksums"][name]

    def read() -> Any:
        target = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), like)
        with plainly_named(folder) as plain:
            path = epath.Path(plain / name)
            tree = ocp.StandardCheckpointHandler().restore(path, args=ocp.args.StandardRestore(target))
        if checksum(tree) != expected:
            raise ValueError("The checksum differs.")
        return tree

    return _patiently(read, folder, name)


def _patiently(read: Callable[[], Found], folder: Path, what: str) -> Found:
    """Network disks fail now and then. Only what fails each time, and never through the disk's fault, is damaged."""
    failures: list[Exception] = []
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return read()
        except MemoryError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many types, bare `Exception` among them.
            failures.append(error)
    if fault := next(filter(None, map(_disk_fault, failures)), None):
        raise InputError(
            f"Cannot read {folder}: {fault}. Nothing was changed. Try again, or move it away if the fault stays."
        ) from failures[-1]
    raise DamagedCheckpointError(f"The checkpoint {folder} is damaged: {what} is wrong or missing.") from failures[-1]


def _disk_fault(error: BaseException | None) -> str | None:
    """What the operating system reported, unless that is a missing file. TensorStore has it only in its text."""
    if error is None:
        return None
    in_text = re.search(r"OS error (\d+)|os_error_code='(\d+)'", str(error))
    number = error.errno if isinstance(error, OSError) else int(in_text[1] or in_text[2]) if in_text else None
    if number and number not in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR):
        return os.strerror(number)
    return _disk_fault(error.__cause__ or error.__context__)
