"""Lets a run that 0.1.0 began go on as it began, although the shipped configs have been corrected since."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

from flax import traverse_util

from iofpl_jax import settings
from iofpl_jax.training.config import Config

_log = logging.getLogger(__name__)

# Each corrected key, with its value in 0.1.0 and its value today.
_CORRECTIONS: dict[str, tuple[Any, Any]] = {
    "data.independent_seeds": (False, True),
    "model.context": (False, True),
    "loss.dense_fraction": (0.5, 0.9),
    "loss.sparse_fraction": (0.75, 0.9),
    "optimizer.weight_decay": (4e-4, 1e-4),
    "data.augment.contrast_pivot": (0.5, 0.0),
    "data.augment.inverse_gamma": (False, True),
}
# In PWC-Net's config, the jitter took the place of three keys.
_JITTER_CORRECTIONS: dict[str, tuple[Any, Any]] = {
    "data.augment.jitter": (0.0, 0.5),
    "data.augment.contrast": (0.5, 0.0),
    "data.augment.brightness": (0.1, 0.0),
    "data.augment.channel_gain": ((0.7, 1.3), (1.0, 1.0)),
}


def parse_stored(values: Mapping[str, Any]) -> Config:
    """The config in a checkpoint or another record, from any release."""
    return settings.parse(Config, {**values, "data": {"independent_seeds": False, **values["data"]}})


def as_begun(stored: Config, config: Config) -> Config:
    """`config` without the corrections that came after the `stored` run began."""
    if stored.data.independent_seeds:  # No run of 0.1.0 has them.
        return config
    old, new = (dict(settings.flatten(dataclasses.asdict(one))) for one in (stored, config))
    corrections = _CORRECTIONS | (_JITTER_CORRECTIONS if config.data.augment.jitter else {})
    kept = {key: old[key] for key, change in corrections.items() if (old[key], new[key]) == change}
    if kept:
        _log.info(
            "This run began under iofpl-jax 0.1.0, and goes on with its stored settings: %s. "
            "For today's, use a new --workdir.",
            settings.as_flags(kept),
        )
    return settings.parse(Config, traverse_util.unflatten_dict(new | kept, sep="."))
