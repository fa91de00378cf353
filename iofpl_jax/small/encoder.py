"""An encoder whose features mean the same at all scales, so that one level can serve them all."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.models.decoders import ResidualBlock
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.arrays import Map
from iofpl_jax.ops.filters import halve, local_contrast


class ShallowNet(nn.Module):
    layers: Layers
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, frames: Map) -> Map:
        layers = self.layers
        x = layers.join([frames, local_contrast(frames)])
        for index, width in enumerate(self.widths):
            # An even kernel puts each output at the centre of its cell.
            x = (layers.unit if index < len(self.widths) - 1 else layers.conv)(x, width, 4, f"down{index}", stride=2)
        for index in range(2):
            x = ResidualBlock(layers, x.shape[-1], name=f"block{index}")(x)
        return x


class SharedEncoder(nn.Module):
    """One shallow network on every level of an image pyramid."""

    layers: Layers
    widths: tuple[int, ...]
    levels: int
    mirrored: bool = False
    """At all levels but the two finest, each frame's mirror image follows it in the batch."""

    @nn.compact
    def __call__(self, frames: Map) -> list[Map]:
        network = self.layers.recomputed(ShallowNet)(self.layers, self.widths, name="network")
        images = [frames]
        while len(images) < self.levels:
            images.append(halve(images[-1]))
        if self.mirrored:
            images[2:] = [interleaved(image, jnp.flip(image, 2)) for image in images[2:]]
        return [network(image) for image in reversed(images)]


def interleaved(even: Map, odd: Map) -> Float[Array, "2*batch height width channels"]:
    return jnp.stack([even, odd], 1).reshape(-1, *even.shape[1:])


def every_other(both: Float[Array, "batch ..."], first: int) -> Float[Array, "batch//2 ..."]:
    """Undoes `interleaved`. With a free batch size, a strided slice would become a gather."""
    return both.reshape(-1, 2, *both.shape[1:])[:, first]
