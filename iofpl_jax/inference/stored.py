"""Reading weights from wherever they are stored, and the format of a checkpoint.

A checkpoint is an Orbax step folder. Its `metadata` item is JSON: the format version, the run's config, its
progress, and a checksum for each of the other items, which are trees of arrays.
"""

import dataclasses
import json
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from iofpl_jax import settings
from iofpl_jax.errors import InputError
from iofpl_jax.inference.weights import Weights, read_exported
from iofpl_jax.io.files import PathLike, check_version
from iofpl_jax.models import ModelConfig, factory

CHECKPOINT_VERSION = 1
SHIPPED_WEIGHTS = Path(__file__).with_name("small.npz")

Found = TypeVar("Found")

_log = logging.getLogger(__name__)


class DamagedCheckpointError(InputError):
    pass


def read_weights(path: PathLike | None = None) -> Weights:
    """From an exported file, a checkpoint, or a folder of checkpoints or a work directory (the latest)."""
    path = _locate(path)
    return read_exported(path) if path.is_file() else _from_newest(path, _read_checkpoint_weights)


def read_settings(path: PathLike) -> dict[str, Any]:
    """The config that a checkpoint was trained with; of an exported file, its `model` section."""
    path = _locate(path)
    if path.is_file():
        return {"model": dataclasses.asdict(read_exported(path).config)}
    return _from_newest(path, read_metadata)["config"]


def _locate(path: PathLike | None) -> Path:
    """The word `shipped` lets a config name the shipped weights."""
    is_word = str(path) == "shipped" and not Path("shipped").exists()
    return SHIPPED_WEIGHTS if path is None or is_word else Path(path).expanduser()


def _from_newest(path: Path, read: Callable[[Path], Found]) -> Found:
    candidates = [path] if (path / "metadata").is_dir() else step_folders(path / "checkpoints") or step_folders(path)
    if not candidates:
        problem = f"{path} holds no checkpoint" if path.exists() else f"The checkpoint {path} does not exist"
        raise InputError(f"{problem}. Give a work directory, a checkpoint or an exported file.")
    for folder in candidates[:-1]:
        try:
            return read(folder)
        except DamagedCheckpointError as error:
            _log.warning("%s Trying the one before it.", error)
    return read(candidates[-1])


def _read_checkpoint_weights(folder: Path) -> Weights:
    metadata = read_metadata(folder)
    config = settings.parse(ModelConfig, metadata["config"]["model"], "model.")
    return Weights(config, read_item(folder, "weights", factory.shapes(config)))


def step_folders(folder: Path) -> list[Path]:
    """The finished checkpoints in a folder, newest first. Orbax names one by its step only once it is whole."""
    steps = [entry for entry in folder.glob("*") if entry.name.isdecimal() and entry.is_dir()]
    return sorted(steps, key=lambda entry: -int(entry.name))


def checksum(tree: Any) -> int:
    total = 0
    for leaf in jax.tree.leaves(tree):
        total = zlib.crc32(np.ascontiguousarray(leaf).data, total)
    return total


def read_metadata(folder: Path) -> dict[str, Any]:
    try:
        metadata = json.loads((folder / "metadata" / "metadata").read_bytes())
        version = metadata["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedCheckpointError(f"The checkpoint {folder} is damaged: its metadata cannot be read.") from error
    check_version(folder, version, CHECKPOINT_VERSION)
    return metadata


def read_item(folder: Path, name: str, like: Any) -> Any:
    """An item as NumPy arrays with the structure of `like`, whatever devices wrote it."""
    import orbax.checkpoint as ocp  # Slow to import, and exported weights do not need it.
    from etils import epath

    target = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), like)
    try:
        tree = ocp.StandardCheckpointHandler().restore(
            epath.Path(folder.resolve() / name), args=ocp.args.StandardRestore(target)
        )
    except MemoryError:
        raise
    except Exception as error:  # Orbax and TensorStore raise many types, bare `Exception` among them.
        raise DamagedCheckpointError(f"The checkpoint {folder} is damaged: {name} cannot be read.") from error
    if checksum(tree) != read_metadata(folder)["checksums"][name]:
        raise DamagedCheckpointError(f"The checkpoint {folder} is damaged: {name} fails its checksum.")
    return tree
