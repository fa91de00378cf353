"""Lets a run from an earlier release go on as it began, although shipped configs and models have changed since."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping
from typing import Any

from flax import traverse_util

from iofpl_jax import settings
from iofpl_jax.training.config import Config
from iofpl_jax.weights.shipped import forerunners
from iofpl_jax.weights.stored import read_settings

_log = logging.getLogger(__name__)

_FIRST_RELEASE = "0.1.0"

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


def began_under(record: Mapping[str, Any]) -> str:
    """The release that began the run of a checkpoint's metadata or an ablation's record. 0.2.0 kept no note of it."""
    if "independent_seeds" not in record["config"]["data"]:
        return _FIRST_RELEASE
    return record.get("progress", {}).get("began_under", "")


def as_begun(record: Mapping[str, Any], config: Config) -> Config:
    """`config` without the changes that came after the run of this `record` began."""
    stored = parse_stored(record["config"])
    old, new = (dict(settings.flatten(dataclasses.asdict(one))) for one in (stored, config))
    changes = [*_corrections(record, stored, config).items(), *_changes_of_the_start(stored, config)]
    kept = {key: old[key] for key, change in changes if (old[key], new[key]) == change}
    if not kept:
        return config
    _log.info(
        "This run began under an earlier iofpl-jax, and goes on with its stored settings: %s. "
        "For today's, use a new --workdir.",
        settings.as_flags(kept),
    )
    return settings.parse(Config, traverse_util.unflatten_dict(new | kept, sep="."))


def _corrections(record: Mapping[str, Any], stored: Config, config: Config) -> dict[str, tuple[Any, Any]]:
    release = began_under(record)
    # 0.2.0 turned this key off for the runs that it took over. Someone who turned it off themselves still does.
    taken_over = not release and config.data.independent_seeds and not stored.data.independent_seeds
    if release != _FIRST_RELEASE and not taken_over:
        return {}
    return _CORRECTIONS | (_JITTER_CORRECTIONS if config.data.augment.jitter else {})


def _changes_of_the_start(stored: Config, config: Config) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """A run may inherit its model from a shipped one, whose name now stands for other weights."""
    if not config.init_from or stored.init_from != config.init_from:
        return
    for earlier in forerunners(config.init_from):
        then, now = (dict(settings.flatten(read_settings(name))) for name in (earlier, config.init_from))
        yield from ((key, (then[key], now[key])) for key in then if then[key] != now[key])
