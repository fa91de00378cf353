"""How a level reads the logits of its match density from its decoder's features and its costs."""

from collections.abc import Callable

import flax.linen as nn

from iofpl_jax.models import initializers
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import HD3_INIT, Layers
from iofpl_jax.ops.arrays import Map, widened
from iofpl_jax.ops.pointwise import add_scaled

Head = Callable[[nn.Module, Map, Map], Map]
"""Its first argument is the level, which owns any parameters."""

# Without BatchNorm the costs of a window differ by about a tenth, and the logits must differ by about one.
_SHORTCUT_SCALE = 10.0


def linear(layers: Layers, _level: nn.Module, features: Map, costs: Map) -> Map:
    return widened(layers.conv(features, costs.shape[-1], 1, "logits", use_bias=True, kernel_init=HD3_INIT))


def with_cost_shortcut(head: Head, config: ModelConfig, level: nn.Module, features: Map, costs: Map) -> Map:
    """Adds a learned multiple of the costs, so that the best match wins from the first step on."""
    logits = head(level, features, costs)
    gain = level.param("cost_gain", initializers.constant(1), ()) * (-1 if config.sad else 1)
    return add_scaled(logits, gain * (1.0 if config.batch_norm else _SHORTCUT_SCALE), costs)
