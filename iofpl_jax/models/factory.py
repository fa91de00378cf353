"""From a model's settings to its first parameters and their shapes."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from iofpl_jax.models.assembly import build
from iofpl_jax.models.config import ModelConfig, own_parts

Variables = dict[str, Any]
"""Flax variables: `params` and `batch_stats`, which is empty for a model without BatchNorm."""


def initialize(config: ModelConfig, key: jax.Array) -> Variables:
    """Fresh variables for `build(config)`, drawn with `key`. They do not depend on the size of the frames.

    >>> sorted(initialize(ModelConfig(levels=2, encoder="vgg", decoder_width=8), jax.random.key(0)))
    ['batch_stats', 'params']
    """
    network = build(config).clone(config=dataclasses.replace(config, remat=False))
    frame = jax.ShapeDtypeStruct((1, config.coarsest_stride, config.coarsest_stride, 3), np.float32)
    variables = network.lazy_init(key, frame, frame)
    return {"batch_stats": {}, **variables}


def shapes(config: ModelConfig) -> Variables:
    """The shapes of the variables, without computing any."""
    build(config)  # It checks its argument.
    return jax.tree.map(lambda shape: shape, _shapes(config, own_parts(config)))  # A copy, which the caller may change.


@functools.lru_cache(maxsize=16)
def _shapes(config: ModelConfig, _definitions: tuple[int, ...]) -> Variables:
    return jax.eval_shape(lambda: initialize(config, jax.random.key(0)))


def parameter_count(variables: Variables) -> int:
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(variables["params"]))
