"""HD³'s decoders: from a level's inputs to the features from which its logits are read."""

from functools import partial

import flax.linen as nn

from iofpl_jax.models.layers import HD3_INIT, Layers
from iofpl_jax.ops.arrays import Map


class ResidualBlock(nn.Module):
    """A pre-activation block. As a decoder's `first`, it takes raw inputs of any width."""

    layers: Layers
    width: int
    first: bool = False

    @nn.compact
    def __call__(self, x: Map) -> Map:
        layers = self.layers
        shortcut = layers.conv(x, self.width, 1, "shortcut") if self.first else x
        x = layers.unit(x if self.first else layers.norm_activate(x, "input_norm"), self.width, 3, "conv1")
        return layers.conv(x, self.width, 3, "conv2", shortcut, kernel_init=HD3_INIT)


class ResidualDecoder(nn.Module):
    """`resnet` is a chain of blocks; `hda` also joins the outputs of all of them."""

    layers: Layers
    width: int
    blocks: int
    aggregate: bool

    @nn.compact
    def __call__(self, x: Map) -> Map:
        layers, outputs = self.layers, []
        for index in range(1, self.blocks + 1):
            x = layers.recomputed(ResidualBlock)(layers, self.width, index == 1, name=f"block{index}")(x)
            outputs.append(x)
        if self.aggregate:
            x = layers.conv(layers.norm_activate(layers.join(outputs), "outputs_norm"), self.width, 1, "root")
        return x


class ContextDecoder(nn.Module):
    """Dilated convolutions, for a wide view at the finest level. Its output is already activated."""

    layers: Layers
    width: int

    @nn.compact
    def __call__(self, x: Map) -> Map:
        for index, dilation in enumerate((1, 1, 2, 4, 8, 16, 1)):
            unit = partial(self.layers.unit, features=self.width, size=3, name=f"conv{index}", dilation=dilation)
            x = self.layers.recomputing(unit, self)(x)  # One by one: a training step's memory peaks here.
        return x
