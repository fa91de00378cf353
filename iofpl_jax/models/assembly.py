"""The one place where a model's settings choose its parts."""

from collections.abc import Callable
from functools import partial

import flax.linen as nn

from iofpl_jax import own
from iofpl_jax.errors import InputError
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.fused import FusedPyramid
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import LevelInputs, LevelOutput, PyramidLevel
from iofpl_jax.models.parts import decoding, filling, heads, matching, motion
from iofpl_jax.models.parts.upsampling import Bilinear, Convex, Upsampling
from iofpl_jax.models.pwc import PwcLevel
from iofpl_jax.models.pyramid import Pyramid
from iofpl_jax.models.refined import RefinedPyramid
from iofpl_jax.models.sharing import shared_pass


def build(config: ModelConfig) -> nn.Module:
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
    network = FusedPyramid if config.fusion_width else RefinedPyramid if config.refiner_width else Pyramid
    return network(config, _level_for)


def _level_for(config: ModelConfig, layers: Layers, index: int) -> Callable[[LevelInputs], LevelOutput]:
    if config.family == "pwc":
        return layers.recomputed(PwcLevel)(config, layers, _raw_match(config), index, name=f"level{index}")
    if config.shared_levels:
        return partial(shared_pass, config, _level(config, layers, "level", finest=False), index)
    return _level(config, layers, f"level{index}", finest=index == config.levels - 1)


def _level(config: ModelConfig, layers: Layers, name: str, *, finest: bool) -> PyramidLevel:
    return layers.recomputed(PyramidLevel)(
        match=_match(config, layers),
        motion=partial(motion.relative if config.relative_flow else motion.absolute, config.cues.names),
        decode=partial(decoding.context if finest and config.context else decoding.residual, config, layers),
        head=_head(config, layers),
        fill=partial(filling.from_neighbours, layers, config.fill_width) if config.fill_width else filling.unchanged,
        upsampling=_upsampling(config, layers),
        hand_over=(lambda _: None) if finest else partial(decoding.hand_over, config, layers),
        radius=config.radius,
        leftward=config.components == 1,
        name=name,
    )


def _raw_match(config: ModelConfig) -> matching.Match:
    found = own.find("model.cost", config.cost)
    match = partial(matching.own_cost, config, found.part) if found else partial(matching.cost_volume, config)
    return partial(matching.with_centred_features, match) if config.normalize_features else match


def _match(config: ModelConfig, layers: Layers) -> matching.Match:
    if config.batch_norm:
        return partial(matching.with_batch_norm, _raw_match(config), layers)
    return partial(matching.with_unit_length, _raw_match(config))


def _head(config: ModelConfig, layers: Layers) -> heads.Head:
    head = partial(heads.linear, layers)
    return partial(heads.with_cost_shortcut, head, config) if config.cost_shortcut else head


def _upsampling(config: ModelConfig, layers: Layers) -> Upsampling:
    return Convex(layers, config.finest_stride) if config.learned_upsampling else Bilinear(config.align_corners)
