"""The one place where a model's settings choose its parts."""

from functools import partial

import flax.linen as nn

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import PyramidLevel
from iofpl_jax.models.parts import decoding, filling, heads, matching, motion
from iofpl_jax.models.parts.upsampling import Bilinear, Convex, Upsampling
from iofpl_jax.models.pwc import PwcNet
from iofpl_jax.models.pyramid import Pyramid, Stage
from iofpl_jax.models.refiner import RefinedPyramid
from iofpl_jax.models.sharing import shared_stages


def build(config: ModelConfig) -> nn.Module:
    if config.family == "pwc":
        return PwcNet(config, _raw_match)
    return (RefinedPyramid if config.refiner_width else Pyramid)(config, _stages)


def _stages(config: ModelConfig, layers: Layers) -> list[Stage]:
    if config.shared_levels:
        return shared_stages(config, _stage(config, layers, 0, "level", finest=False))
    return [_stage(config, layers, i, f"level{i}", finest=i == config.levels - 1) for i in range(config.levels)]


def _stage(config: ModelConfig, layers: Layers, scale: int, name: str, *, finest: bool) -> Stage:
    upsampling = _upsampling(config, layers)
    level = layers.recomputed(PyramidLevel)(
        match=_match(config, layers),
        motion=partial(motion.relative if config.relative_flow else motion.absolute, config.cues.names),
        decode=partial(decoding.context if finest and config.context else decoding.residual, config, layers),
        head=_head(config, layers),
        fill=partial(filling.from_peers, layers, config.fill_width) if config.fill_width else filling.unchanged,
        upsampling=upsampling,
        hand_over=(lambda _: None) if finest else partial(decoding.hand_over, config, layers),
        radius=config.radius,
        stereo=config.task == "stereo",
        name=name,
    )
    return Stage(scale, level, lambda estimate, handover: (upsampling.doubled(estimate), handover))


def _raw_match(config: ModelConfig) -> matching.Match:
    match = partial(matching.cost_volume, config)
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
