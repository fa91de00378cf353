"""An ImageNet ResNet (He et al., 2016) as the encoder, layer for layer as timm builds it."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp

from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.arrays import Map, larger
from iofpl_jax.ops.resizing import average_pool


def _max_pool(x: Map) -> Map:
    """3×3 with stride 2. Slices, unlike `reduce_window`, have derivatives of every order."""
    padded = jnp.pad(x, ((0, 0), (1, 0), (1, 0), (0, 0)), constant_values=-jnp.inf)
    rows = jax.tree.reduce(larger, [padded[:, :, :-1:2], padded[:, :, 1::2], padded[:, :, 2::2]])
    return jax.tree.reduce(larger, [rows[:, :-1:2], rows[:, 1::2], rows[:, 2::2]])


class Block(nn.Module):
    layers: Layers
    width: int
    stride: int
    bottleneck: bool

    @nn.compact
    def __call__(self, x: Map) -> Map:
        layers, shortcut = self.layers, x
        if self.stride > 1 or x.shape[-1] != self.width:
            shortcut = layers.unit(x, self.width, 1, "project", linear=True, stride=self.stride)
        if self.bottleneck:
            x = layers.unit(x, self.width // 4, 1, "conv1")
            x = layers.unit(x, self.width // 4, 3, "conv2", stride=self.stride)
            return layers.unit(x, self.width, 1, "conv3", shortcut)
        x = layers.unit(x, self.width, 3, "conv1", stride=self.stride)
        return layers.unit(x, self.width, 3, "conv2", shortcut)


class ResNetEncoder(nn.Module):
    """The maps of the stem and of the first three stages. Each stride beyond 16 averages the one before.

    The fourth stage is left out: it has most of the weights, and would serve only the two coarsest levels.
    """

    layers: Layers
    widths: tuple[int, ...]
    levels: int
    depth: int

    @nn.compact
    def __call__(self, frames: Map) -> list[Map]:
        layers = dataclasses.replace(self.layers, slope=0.0)  # The pretrained weights know only the plain ReLU.
        maps = [layers.unit(frames, self.widths[0], 7, "conv1", stride=2)]
        x, blocks, bottleneck = _max_pool(maps[0]), (2, 2, 2) if self.depth == 18 else (3, 4, 6), self.depth == 50
        for stage, (width, count) in enumerate(zip(self.widths[1:], blocks, strict=False), start=1):
            for index in range(count):
                stride = 2 if stage > 1 and index == 0 else 1
                x = layers.recomputed(Block)(layers, width, stride, bottleneck, name=f"layer{stage}_{index}")(x)
            maps.append(x)
        while len(maps) < len(self.widths):
            maps.append(average_pool(maps[-1], 2))
        return maps[::-1][: self.levels]
