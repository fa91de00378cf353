"""A model as pure functions of its settings and its variables."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.models.config import ModelConfig, own_parts
from iofpl_jax.models.level import Guess
from iofpl_jax.models.pyramid import Options, Pyramid, both_frames
from iofpl_jax.ops.arrays import Frames, Map
from iofpl_jax.ops.estimate import Estimate

Variables = dict[str, Any]
"""Flax variables: `params` and `batch_stats`, which is empty for a model without BatchNorm."""


def build(config: ModelConfig) -> Pyramid:
    """The network, as a Flax module. `apply(variables, frames1, frames2)` gives a list of `Estimate`, coarsest first.

    The frames are (B, H, W, 3), floats in [0, 1], with sides that are multiples of `config.coarsest_stride`.
    `apply` also takes:

    - `train=False`: with True, BatchNorm uses the batch's statistics. Then also pass `mutable=["batch_stats"]`.
    - `backward=True`: a bidirectional model's estimates hold the B forward flows, and then the B backward ones.
      False gives the forward ones alone, and spares whatever they do not depend on.
    - `true_gradient=False`: with True, no gradient is stopped, whatever the config says.
    - `probes=None`: arrays that are added to each level's logits, or to PWC-Net's flow. Differentiate with respect to
      zeros here to see the gradient that arrives at a level.
    - `frozen_encoder=False`: with True, the encoder keeps to its running statistics, also under `train`.
    - `previous=None`: the frames before `frames1`, which only a model with a `fusion_width` uses.

    >>> from iofpl_jax import models
    >>> config = models.ModelConfig(levels=2, encoder="vgg", decoder_width=8)
    >>> variables, frames = models.initialize(config, jax.random.key(0)), jnp.zeros((1, 16, 24, 3))
    >>> [level.flow.shape for level in jax.jit(build(config).apply)(variables, frames, frames)]
    [(2, 2, 3, 2), (2, 4, 6, 2)]
    """
    if not isinstance(config, ModelConfig):
        raise InputError(
            f"A model needs a ModelConfig, not a {type(config).__name__}. Use training.model_config(config)."
        )
    return network_for(config)


@functools.singledispatch
def network_for(config: ModelConfig) -> Pyramid:
    """A subclass of the settings registers its own network here."""
    return Pyramid(config)


def encode(
    config: ModelConfig, variables: Variables, frames1: Frames, frames2: Frames, *, train: bool = False
) -> list[Map]:
    """The feature pyramid, coarsest first. In each map, all of `frames1` come first, and then all of `frames2`.

    Args:
        config, variables: the model.
        frames1, frames2: as for `build`.
        train: whether BatchNorm uses the batch's own statistics. The running ones are not updated.

    >>> config, frames = ModelConfig(levels=2, encoder="vgg", decoder_width=8), jnp.zeros((1, 16, 24, 3))
    >>> [each.shape for each in encode(config, initialize(config, jax.random.key(0)), frames, frames)]
    [(2, 2, 3, 64), (2, 4, 6, 32)]
    """
    return _apply(config, variables, "encode", both_frames(config, frames1, frames2), train)


def apply_level(
    config: ModelConfig,
    variables: Variables,
    index: int,
    pyramid: list[Map],
    guess: Guess | None,
    *,
    train: bool = False,
) -> tuple[Estimate, Guess]:
    """One level's estimate, and its guess for the next. It stops no gradient: that is left to your loop.

    Args:
        config, variables: the model.
        index: 0 is the coarsest level. A model that repeats levels counts through `config.passes`.
        pyramid: as from `encode`.
        guess: that of the level before, or None at the coarsest.
        train: as for `encode`.

    >>> config, frames = ModelConfig(levels=2, encoder="vgg", decoder_width=8), jnp.zeros((1, 16, 24, 3))
    >>> variables = initialize(config, jax.random.key(0))
    >>> pyramid, guess = encode(config, variables, frames, frames), None
    >>> for index in range(config.levels):
    ...     estimate, guess = apply_level(config, variables, index, pyramid, guess)
    ...     guess = guess._replace(flow=jax.lax.stop_gradient(guess.flow))
    >>> estimate.flow.shape
    (2, 4, 6, 2)
    """
    if index not in range(len(config.passes)):
        raise InputError(f"This model has the levels 0 to {len(config.passes) - 1}, but index is {index}.")
    if (guess is None) != (index == 0):
        raise InputError("Level 0 takes guess=None, and each later level takes the guess of the one before.")
    return _apply(config, variables, "level", index, pyramid, guess, Options(train))


def _apply(config: ModelConfig, variables: Variables, method: str, *arguments: Any) -> Any:
    return build(config).apply(variables, *arguments, method=method, mutable=["batch_stats"])[0]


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
