"""How a level matches: from both frames' features and the incoming flow to a cost volume."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from iofpl_jax import ops
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Flow, Layers, Map

Match = Callable[[Map, Map, Flow], Map]


def cost_volume(config: ModelConfig, first: Map, second: Map, flow: Flow) -> Map:
    """Equations 1 to 3."""
    mode: ops.cost_volumes.Mode = "sample" if config.sampling else "warp"
    return ops.cost_volume(first, second, flow, config.radius, mode, "sad" if config.sad else "correlation")


def with_batch_norm(match: Match, layers: Layers, first: Map, second: Map, flow: Flow) -> Map:
    return layers.norm(match(first, second, flow), "costs_norm")


def with_unit_length(match: Match, first: Map, second: Map, flow: Flow) -> Map:
    """Without BatchNorm, the features' length sets the costs' scale, and each window is centred."""
    costs = match(_unit_length(first), _unit_length(second), flow)
    return costs - costs.mean(-1, keepdims=True)


def with_centred_features(match: Match, first: Map, second: Map, flow: Flow) -> Map:
    """Removes what all pixels of a pair have in common."""
    mean = (first + second).mean((1, 2), keepdims=True) / 2
    return match(_unit_length(first - mean), _unit_length(second - mean), flow)


def _unit_length(features: Map) -> Map:
    return features * jax.lax.rsqrt(jnp.square(features).mean(-1, keepdims=True) + 1e-6)
