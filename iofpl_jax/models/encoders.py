"""Encoders: from a batch of frames to a feature pyramid, coarsest first."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import numpy as np

from iofpl_jax import own
from iofpl_jax.errors import InputError
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.dla import DlaEncoder
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.resnet import ResNetEncoder
from iofpl_jax.ops.arrays import Frames, Map, widened

_IMAGENET_MEAN, _IMAGENET_DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


class VggStage(nn.Module):
    layers: Layers
    width: int
    depth: int

    @nn.compact
    def __call__(self, x: Map) -> Map:
        for index in range(1, self.depth + 1):
            x = self.layers.unit(x, self.width, 3, f"conv{index}", stride=2 if index == 1 else 1)
        return x


class VggEncoder(nn.Module):
    """Plain stages that each halve the size: three convolutions deep in HD³, two in PWC-Net."""

    layers: Layers
    widths: tuple[int, ...]
    levels: int
    depth: int

    @nn.compact
    def __call__(self, x: Map) -> list[Map]:
        maps = []
        for index, width in enumerate(self.widths):
            x = self.layers.recomputed(VggStage)(self.layers, width, self.depth, name=f"stage{index}")(x)
            maps.append(x)
        return maps[::-1][: self.levels]


def encoder_for(config: ModelConfig, layers: Layers) -> Callable[[Frames], list[Map]]:
    if found := own.find("model.encoder", config.encoder):
        return lambda frames: _checked(config, frames, found.part(name="encoder")(frames, layers.train))
    sizes = layers, config.stage_widths, config.levels
    if config.encoder == "dla":
        return DlaEncoder(*sizes, name="encoder")
    if config.encoder == "vgg":
        return VggEncoder(*sizes, depth=2 if config.family == "pwc" else 3, name="encoder")
    return ResNetEncoder(*sizes, depth=int(config.encoder.removeprefix("resnet")), name="encoder")


def _checked(config: ModelConfig, frames: Frames, maps: Any) -> list[Map]:
    batch, height, width, _ = frames.shape
    strides = [config.finest_stride << level for level in reversed(range(config.levels))]
    found = (
        [getattr(each, "shape", ()) for each in maps]
        if isinstance(maps, list | tuple)
        else getattr(maps, "shape", maps)
    )
    if not isinstance(found, list) or [shape[:-1] for shape in found] != [
        (batch, height // s, width // s) for s in strides
    ]:
        raise InputError(
            f"The encoder {config.encoder!r} must give a list of maps at the strides {strides}, as model.levels and "
            f"model.finest_stride say. For frames {frames.shape} it gave {found}."
        )
    return [*maps]


def standardize(frames: Frames) -> Frames:
    """As networks that were trained on ImageNet expect."""
    frames = widened(frames)
    return (frames - _IMAGENET_MEAN.astype(frames.dtype)) / _IMAGENET_DEVIATION.astype(frames.dtype)
