"""Saving and resuming a run: the latest states in `checkpoints/`, and the best weights in `best/`."""

import contextlib
import dataclasses
import errno
import logging
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from iofpl_jax import __version__, settings
from iofpl_jax.errors import InputError
from iofpl_jax.io.paths import plainly_named
from iofpl_jax.models import factory
from iofpl_jax.small.config import parse_model
from iofpl_jax.training import devices
from iofpl_jax.training.config import Config
from iofpl_jax.training.state import TrainState, create_state
from iofpl_jax.weights import stored
from iofpl_jax.weights.exported import Weights

_log = logging.getLogger(__name__)

_OPTIMIZER_FIELDS = ("step", "opt_state", "skipped", "skipped_in_a_row")


@dataclass
class Progress:
    step: int = 0
    pairs_seen: int = 0  # The position in the stream of pairs, which also fixes every random draw.
    best_epe: float | None = None
    unlogged: list[dict[str, Any]] = dataclasses.field(default_factory=list)  # Each step's metrics since the last log.
    total_steps: int = 0
    held_back: str = ""  # A digest of the validation pairs' names.
    began_under: str = __version__
    shuffle_seeds: list[int] = dataclasses.field(default_factory=list)  # Unless they follow from the run's seed.


def _items(state: TrainState) -> dict[str, Any]:
    # The optimiser's state is stored as a list, so that Optax may rename its classes.
    optimizer = jax.tree.leaves([getattr(state, name) for name in _OPTIMIZER_FIELDS])
    return {"weights": state.variables, "optimizer": optimizer, **({"teacher": state.teacher} if state.teacher else {})}


def try_saving(workdir: Path) -> None:
    """As Orbax saves: into a folder, which it then renames. Some mounted buckets cannot."""
    if not devices.is_writer():
        return
    trial, renamed = workdir / ".trial", workdir / ".tried"
    try:
        shutil.rmtree(renamed, ignore_errors=True)
        (trial / "item").mkdir(parents=True, exist_ok=True)
        (trial / "item" / "file").write_text("trial")
        trial.rename(renamed)
    except OSError as error:
        remedy = (
            "Free some space."
            if error.errno in (errno.ENOSPC, errno.EDQUOT)
            else "Saving renames a folder. Use a disk, or a bucket with a hierarchical namespace, or give gcsfuse "
            "--rename-dir-limit=200000."
        )
        raise InputError(f"Checkpoints cannot be saved in {workdir}: {error.strerror}. {remedy}") from error
    finally:
        for folder in (trial, renamed):
            shutil.rmtree(folder, ignore_errors=True)


def save_latest(workdir: Path, config: Config, state: TrainState, progress: Progress) -> None:
    _save(workdir / "checkpoints", config.train.keep_checkpoints, _items(state), config, state, progress)


def save_best(workdir: Path, config: Config, state: TrainState, progress: Progress) -> None:
    # A run that resumed from an earlier step, and did not repeat itself exactly, may have been here before.
    if devices.is_writer() and (stale := workdir / "best" / str(progress.step)).exists():
        _delete(stale)
    devices.sum_over_processes(np.zeros(1))  # The other processes wait for that.
    _save(workdir / "best", 1, {"weights": state.variables}, config, state, progress)


def best_epe(workdir: Path) -> float | None:
    """The validation error of the weights in `best/`, which may be newer than the latest checkpoint."""
    return next((metadata["progress"]["best_epe"] for metadata in _whole_metadata(workdir / "best")), None)


def _whole_metadata(folder: Path) -> Iterator[dict[str, Any]]:
    """Of each checkpoint in `folder`, newest first."""
    for checkpoint in stored.step_folders(folder):
        with contextlib.suppress(stored.DamagedCheckpointError):
            yield stored.read_metadata(checkpoint)


def _delete(checkpoint: Path) -> None:
    """Renamed first, so that a kill never leaves half a checkpoint under a step's name."""
    trash = checkpoint.with_name("deleted")
    _erase(trash)
    _erase(checkpoint.rename(trash))


def _erase(folder: Path) -> None:
    """Files are emptied first: Google Drive keeps deleted ones in its bin, where they count against the quota."""
    for path in [] if folder.is_symlink() else folder.rglob("*"):
        with contextlib.suppress(OSError):
            if not path.is_symlink() and path.is_file() and path.stat().st_nlink == 1:  # Else a backup shares it.
                os.truncate(path, 0)
    shutil.rmtree(folder, ignore_errors=True)


def _save(
    folder: Path, keep: int, items: dict[str, Any], config: Config, state: TrainState, progress: Progress
) -> None:
    items = jax.device_get(items)  # Plain arrays restore on any number of devices and hosts.
    metadata = {
        "format_version": stored.CHECKPOINT_VERSION,
        "iofpl_version": __version__,
        "config": dataclasses.asdict(config),
        "teacher": dataclasses.asdict(state.teacher_config) if state.teacher_config else None,
        "progress": dataclasses.asdict(progress),
        "checksums": {name: stored.checksum(tree) for name, tree in items.items()},
    }
    arguments = {name: ocp.args.StandardSave(tree) for name, tree in items.items()}
    # Saving is synchronous, so that a failure is seen before any older checkpoint is deleted.
    options = ocp.CheckpointManagerOptions(enable_async_checkpointing=False, cleanup_tmp_directories=True)
    try:
        with (
            plainly_named(folder.parent) as run,
            ocp.CheckpointManager(run / folder.name, options=options) as manager,
        ):
            if progress.step not in manager.all_steps():
                composite = ocp.args.Composite(metadata=ocp.args.JsonSave(metadata), **arguments)
                manager.save(progress.step, args=composite, force=True)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot save step {progress.step} in {folder}: {str(error).splitlines()[0][:200]}. If the disk is full, "
            "free some space. The earlier checkpoints are intact, and the same command resumes from them."
        ) from error
    if devices.is_writer():
        others = [path for path in stored.step_folders(folder) if int(path.name) != progress.step]
        for old in others[keep - 1 :]:
            _delete(old)


def latest_metadata(workdir: Path) -> dict[str, Any] | None:
    return next(_whole_metadata(workdir / "checkpoints"), None)


def resume(workdir: Path, config: Config, tx: Any) -> tuple[TrainState, Progress] | None:
    """The newest checkpoint that is whole, or None for a new run. Damaged ones are set aside, not deleted."""
    damaged: list[Path] = []
    restored = None
    for folder in stored.step_folders(workdir / "checkpoints"):
        try:
            restored = _restore(folder, config, tx)
            break
        except stored.DamagedCheckpointError as error:
            _log.warning("%s", error)
            damaged.append(folder)

    # This is also a barrier: no process may still be reading what is about to move.
    step = restored[1].step if restored else 0
    if devices.sum_over_processes(np.array([step]))[0] != step * jax.process_count():
        raise InputError(f"The hosts see different checkpoints in {workdir}. Use a folder that they share.")
    if damaged and not restored:
        raise InputError(f"Every checkpoint in {workdir} is damaged. Restore them from a copy, or use a new --workdir.")
    for path in damaged if devices.is_writer() else []:
        aside = path.with_name(f"{path.name}.damaged")
        shutil.rmtree(aside, ignore_errors=True)
        _log.warning("It is now %s.", path.rename(aside))
    return restored


def _restore(folder: Path, config: Config, tx: Any) -> tuple[TrainState, Progress]:
    metadata = stored.read_metadata(folder)
    _check_same_run(folder, settings.parse(Config, metadata["config"]), config)
    teacher_config = parse_model(metadata["teacher"]) if metadata["teacher"] else None
    student = Weights(config.model, factory.shapes(config.model))
    teacher = Weights(teacher_config, factory.shapes(teacher_config)) if teacher_config else None
    shapes = jax.eval_shape(lambda student, teacher: create_state(student, tx, teacher), student, teacher)
    items = {name: stored.read_item(folder, name, like) for name, like in _items(shapes).items()}
    structure = jax.tree.structure([getattr(shapes, name) for name in _OPTIMIZER_FIELDS])
    optimizer = dict(zip(_OPTIMIZER_FIELDS, jax.tree.unflatten(structure, items["optimizer"]), strict=True))
    state = shapes.replace(**items["weights"], **optimizer, teacher=items.get("teacher"))
    return state, Progress(**metadata["progress"])


def _check_same_run(folder: Path, old: Config, new: Config) -> None:
    """What shapes the state, the data or the schedule must stay; other changes are allowed, and reported."""
    changes = settings.differences(old, new)
    fixed_keys: tuple[str, ...] = ("model.", "optimizer.name", "data.name", "train.batch_size")
    if old.distill.has_teacher != new.distill.has_teacher:
        fixed_keys += ("distill.teacher", "distill.labels")
    free_keys = ("model.dtype", "model.remat", "model.plain_cost_volume")
    if fixed := [change for change in changes if change.key.startswith(fixed_keys) and change.key not in free_keys]:
        raise InputError(
            f"{folder} was trained with other settings ({settings.describe(fixed)}). To resume it, add "
            f"{settings.undoing(fixed)}, or for all of its settings, give --config {folder.parents[1]}. "
            "To start from its weights, use a new --workdir with --config.init_from."
        )
    if changes:
        _log.info("Changed since the checkpoint: %s", settings.describe(changes))
    if new.distill.has_teacher and old.distill.teacher != new.distill.teacher:
        _log.warning("The teacher stays the one in the checkpoint. For another, start a new run with init_from.")
