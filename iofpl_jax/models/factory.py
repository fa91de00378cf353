"""From a model's settings to its module and its first parameters."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.pwc import PwcNet
from iofpl_jax.models.pyramid import Pyramid

Variables = dict[str, Any]
"""Flax variables: `params` and `batch_stats`, which is empty for a model without BatchNorm."""


def build(config: ModelConfig) -> nn.Module:
    return PwcNet(config) if config.family == "pwc" else Pyramid(config)


def initialize(config: ModelConfig, key: jax.Array) -> Variables:
    """Fresh variables. They do not depend on the size of the frames."""
    frame = jnp.zeros((1, config.coarsest_stride, config.coarsest_stride, 3))
    variables = build(config).init(key, frame, frame, mutable=["params", "batch_stats"])
    return {"batch_stats": {}, **variables}


def shapes(config: ModelConfig) -> Variables:
    """The shapes of the variables, without computing any."""
    return jax.eval_shape(lambda: initialize(config, jax.random.key(0)))


def parameter_count(variables: Variables) -> int:
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(variables["params"]))
