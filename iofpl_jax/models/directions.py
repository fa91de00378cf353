"""Both directions share one batch: all first frames and then all second ones, or all forward and all backward flows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.level import Guess, LevelInputs
from iofpl_jax.ops.arrays import Map
from iofpl_jax.ops.estimate import Estimate


def swap(both: Float[Array, "batch ..."]) -> Float[Array, "batch ..."]:
    """Exchange the halves of the batch."""
    return jnp.concatenate(jnp.split(both, 2)[::-1])


def interleaved(even: Map, odd: Map) -> Float[Array, "2*batch height width channels"]:
    return jnp.stack([even, odd], 1).reshape(-1, *even.shape[1:])


def inputs_of(config: ModelConfig, index: int, pyramid: list[Map], guess: Guess, backward: bool) -> LevelInputs:
    """In both directions, if the backward flow is wanted, or if a later level's cues need it."""
    features, has_cues = pyramid[config.passes[index]], bool(config.cues.names)
    opposite = swap(guess.flow) if has_cues and guess.opposite is None else guess.opposite
    inputs = LevelInputs(features, swap(features), guess.flow, opposite, guess.handover)
    if config.bidirectional and (backward or (has_cues and index < len(config.passes) - 1)):
        return inputs
    return jax.tree.map(lambda array: array[: features.shape[0] // 2], inputs)


def alike(estimates: list[Estimate]) -> list[Estimate]:
    """Every level with only the directions that the finest has."""
    return jax.tree.map(lambda array: array[: estimates[-1].flow.shape[0]], estimates)
