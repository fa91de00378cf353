"""HD³'s encoder: DLA-34 (Yu et al., Deep Layer Aggregation) with one more stage, then DLA-up."""

import flax.linen as nn
import jax.numpy as jnp

from iofpl_jax.models.layers import HD3_INIT, Layers
from iofpl_jax.ops.arrays import Map
from iofpl_jax.ops.convolution import upconvolve_depthwise
from iofpl_jax.ops.resizing import max_pool

_DEEP_STAGES = (3, 4)


class Stem(nn.Module):
    layers: Layers
    width: int

    @nn.compact
    def __call__(self, x: Map) -> Map:
        x = self.layers.unit(x, self.width // 2, 7, "conv0")
        x = self.layers.unit(x, self.width // 2, 3, "conv1")
        return self.layers.unit(x, self.width, 3, "conv2", stride=2)


class BasicBlock(nn.Module):
    layers: Layers
    stride: int = 1

    @nn.compact
    def __call__(self, x: Map, shortcut: Map) -> Map:
        layers, width = self.layers, shortcut.shape[-1]
        x = layers.unit(x, width, 3, "conv1", stride=self.stride)
        return layers.unit(x, width, 3, "conv2", shortcut)


class Tree(nn.Module):
    """Two residual blocks, and a root that joins their outputs with `extras`."""

    layers: Layers
    width: int
    stride: int

    @nn.compact
    def __call__(self, x: Map, extras: list[Map]) -> Map:
        layers = self.layers
        shortcut = max_pool(x) if self.stride == 2 else x
        if shortcut.shape[-1] != self.width:
            shortcut = layers.unit(shortcut, self.width, 1, "project", linear=True)
        first = BasicBlock(layers, self.stride, name="block1")(x, shortcut)
        second = BasicBlock(layers, name="block2")(first, first)
        return layers.unit(layers.join([second, first, *extras]), self.width, 1, "root")


class Merge(nn.Module):
    """Brings a map one stage finer and joins it to the running result there."""

    layers: Layers

    @nn.compact
    def __call__(self, running: Map, coarser: Map) -> Map:
        layers, width = self.layers, running.shape[-1]
        if coarser.shape[-1] != width:
            coarser = layers.unit(coarser, width, 1, "project")
        kernel = self.param("upsample", HD3_INIT, (4, 4, width))
        upsampled = upconvolve_depthwise(coarser, jnp.asarray(kernel, coarser.dtype))
        return layers.unit(layers.join([running, upsampled]), width, 3, "node")


class DlaEncoder(nn.Module):
    layers: Layers
    widths: tuple[int, ...]
    levels: int

    @nn.compact
    def __call__(self, frames: Map) -> list[Map]:
        """The feature pyramid, coarsest first."""
        layers = self.layers
        tree, merge = layers.recomputed(Tree), layers.recomputed(Merge)

        maps = [layers.recomputed(Stem)(layers, self.widths[0], name="stem")(frames)]
        for stage, width in enumerate(self.widths[1:], start=2):
            x = maps[-1]
            extras = [max_pool(x)] if stage >= 3 else []
            if stage in _DEEP_STAGES:
                x = tree(layers, width, 2, name=f"stage{stage}a")(x, [])
                maps.append(tree(layers, width, 1, name=f"stage{stage}b")(x, [*extras, x]))
            else:
                maps.append(tree(layers, width, 2, name=f"stage{stage}")(x, extras))

        pyramid = [maps[-1]]
        for sweep in range(self.levels - 1):  # Each sweep reaches one stage finer.
            target = len(maps) - 2 - sweep
            for index in range(target + 1, len(maps)):
                maps[index] = merge(layers, name=f"merge{sweep}_{index - target}")(maps[index - 1], maps[index])
            pyramid.append(maps[-1])
        return pyramid
