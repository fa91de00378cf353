"""Settings that an earlier release stored, in today's form. No other code knows of earlier releases."""

import logging
from collections.abc import Mapping
from typing import Any

from flax import traverse_util

from iofpl_jax import settings

_log = logging.getLogger(__name__)

_JITTER = "data.augment.jitter"
# The values that each release changed, in the defaults or in the paper's configs: before, and since.
_CHANGED_DEFAULTS = {
    "model.context": (False, True),
    "loss.dense_fraction": (0.5, 0.9),
    "loss.sparse_fraction": (0.75, 0.9),
    "optimizer.weight_decay": (4e-4, 1e-4),
    "optimizer.scale_milestones": (False, True),
}
_CHANGED_CONFIGS = {"init_encoder_from": ("", "imagenet"), "data.augment.relative_shift": (0.5, 0.25)}
_CHANGED_AUGMENTATION = {"data.augment.contrast_pivot": (0.5, 0.0), "data.augment.inverse_gamma": (False, True)}
_REPLACED_BY_JITTER = {
    _JITTER: (0.0, 0.5),
    "data.augment.contrast": (0.5, 0.0),
    "data.augment.brightness": (0.1, 0.0),
    "data.augment.channel_gain": ((0.7, 1.3), (1.0, 1.0)),
}


def model_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """A stored `model` section. A key that it lacks had today's default, unless it is named here."""
    return {"context": False, **values}


def record(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's metadata, or the record of an ablation's run. Its `progress` gains what the config has lost."""
    keys, progress = dict(settings.flatten(stored["config"])), dict(stored.get("progress", {}))
    if "model.level" in keys:
        return dict(stored)
    # A run of 0.1.0 shuffled by its seed as given, and kept to that under the later releases.
    is_first = not keys.pop("data.independent_seeds", False)
    if is_first:
        progress["shuffle_seeds"] = [keys["seed"] + index for index, _ in enumerate(keys["data.name"].split(","))]
    progress["total_steps"] = keys["train.steps"]  # Zero, which is unknown, if it counted epochs.
    progress["began_under"] = progress.get("began_under") or ("0.1.0" if is_first else "0.2.0")
    keys = {key: before for key, (before, _) in _CHANGED_DEFAULTS.items()} | keys
    teacher = stored.get("teacher") and model_settings(stored["teacher"])
    return {**stored, "config": traverse_util.unflatten_dict(keys, sep="."), "teacher": teacher, "progress": progress}


def kept_changes(migrated: Mapping[str, Any], changes: list[settings.Change]) -> dict[str, Any]:
    """Among the `changes` from a run's stored config to today's, those that a release made and the user did not.

    The run goes on with the stored values, which this returns.
    """
    release = migrated.get("progress", {}).get("began_under")
    made: dict[str, Any] = _CHANGED_DEFAULTS | _CHANGED_CONFIGS if release in ("0.1.0", "0.2.0", "0.3.0") else {}
    if release == "0.1.0":
        made |= _CHANGED_AUGMENTATION | (_REPLACED_BY_JITTER if _JITTER in (each.key for each in changes) else {})
    if kept := [change for change in changes if made.get(change.key) == (change.old, change.new)]:
        _log.info(
            "This run began under an earlier iofpl-jax, and goes on with its stored settings: %s. "
            "For today's, use a new --workdir.",
            settings.undoing(kept),
        )
    return {change.key: change.old for change in kept}
