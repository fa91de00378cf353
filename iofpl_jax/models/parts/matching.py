"""How a level matches: from both frames' features and the incoming flow to a cost volume."""

from collections.abc import Callable

import numpy as np

from iofpl_jax import ops
from iofpl_jax.errors import InputError
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.pointwise import centre, unit_length

Match = Callable[[Map, Map, Flow], Map]


def cost_volume(config: ModelConfig, first: Map, second: Map, flow: Flow) -> Map:
    """Equations 1 to 3."""
    mode: ops.cost_volumes.Mode = "sample" if config.sampling else "warp"
    return ops.cost_volume(first, second, flow, config.radius, mode, "sad" if config.sad else "correlation")


def own_cost(config: ModelConfig, cost: Callable[..., Map], first: Map, second: Map, flow: Flow) -> Map:
    costs, wanted = cost(first, second, flow, config.radius), (*first.shape[:3], config.offsets)
    if np.shape(costs) != wanted:
        raise InputError(
            f"The cost {config.cost!r} must give {wanted}, one for each offset, but gave {np.shape(costs)}."
        )
    return costs


def with_batch_norm(match: Match, layers: Layers, first: Map, second: Map, flow: Flow) -> Map:
    return layers.norm(match(first, second, flow), "costs_norm")


def with_unit_length(match: Match, first: Map, second: Map, flow: Flow) -> Map:
    """Without BatchNorm, the features' length sets the costs' scale, and each window is centred."""
    return centre(match(unit_length(first), unit_length(second), flow))


def with_centred_features(match: Match, first: Map, second: Map, flow: Flow) -> Map:
    """Removes what all pixels of a pair have in common."""
    mean = (first + second).mean((1, 2), keepdims=True) / 2
    return match(unit_length(first - mean), unit_length(second - mean), flow)
