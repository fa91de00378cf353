"""The one place where a model's settings choose its parts."""

from collections.abc import Callable
from functools import partial

import flax.linen as nn

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import LevelInputs, LevelOutput, PyramidLevel
from iofpl_jax.models.parts import decoding, filling, heads, matching, motion
from iofpl_jax.models.parts.upsampling import Bilinear, Convex, Upsampling
from iofpl_jax.models.pwc import PwcLevel
from iofpl_jax.models.pyramid import Pyramid
from iofpl_jax.models.refined import RefinedPyramid
from iofpl_jax.models.sharing import shared_pass


def build(config: ModelConfig) -> nn.Module:
    return (RefinedPyramid if config.refiner_width else Pyramid)(config, _level_for)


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
        fill=partial(filling.from_peers, layers, config.fill_width) if config.fill_width else filling.unchanged,
        upsampling=_upsampling(config, layers),
        hand_over=(lambda _: None) if finest else partial(decoding.hand_over, config, layers),
        radius=config.radius,
        stereo=config.task == "stereo",
        name=name,
    )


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
