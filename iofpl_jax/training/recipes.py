"""A recipe is a config file with a table of `STAGES`, each of which starts from the result of the one before."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from iofpl_jax import settings
from iofpl_jax.errors import unknown


class Stage(NamedTuple):
    crop: tuple[int, int]
    batch_size: int
    steps: int
    learning_rate: float
    changes: Mapping[str, Any] = {}
    """Further keys, dotted or nested. They hold for the later stages too."""
    averaged: int = 1
    """Its result is the mean of so many of its last checkpoints."""
    halfway: bool = False
    """Its result is the mean of its start and its end."""


def scenes(**keys: Any) -> dict[str, Any]:
    """As `changes` of a stage."""
    return {f"data.synthetic.{key}": value for key, value in keys.items()}


def stage_keys(stages: Sequence[Stage], number: str, first_seed: int) -> dict[str, Any]:
    """What stage `number`, counting from 1, changes in its recipe's config. Each has a seed of its own."""
    if number not in (numbers := [str(index + 1) for index in range(len(stages))]):
        raise unknown("stage", number, numbers)
    keys = {key: value for stage in stages[: int(number)] for key, value in settings.flatten(stage.changes)}
    stage = stages[int(number) - 1]
    return {
        **keys,
        "seed": keys.get("seed", first_seed + int(number) - 1),
        "data.synthetic.size": stage.crop,
        "data.augment.crop": stage.crop,
        "optimizer.learning_rate": stage.learning_rate,
        "train.batch_size": stage.batch_size,
        "train.steps": stage.steps,
        "train.keep_checkpoints": max(stage.averaged, 2),
        **({"init_from": ""} if number == "1" else {}),
    }
