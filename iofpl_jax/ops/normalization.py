"""BatchNorm, with the shortcut and the activation that follow it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Map, larger, widened
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.pointwise import activate

Channels = Float[Array, "channels"]

EPSILON = 1e-5


class Normalization(NamedTuple):
    scale: Channels
    bias: Channels
    mean: Channels
    variance: Channels

    @property
    def factor(self) -> Channels:
        return self.scale * jax.lax.rsqrt(self.variance + EPSILON)


@accelerated(kernel=kernels.normalize, gradient=kernels.normalization_gradients)
def normalize(x: Map, norm: Normalization, shortcut: Map | None, slope: float) -> Map:
    normalized = ((widened(x) - norm.mean) * norm.factor + norm.bias).astype(x.dtype)
    return activate(normalized if shortcut is None else normalized + shortcut, slope)


@accelerated(kernel=kernels.batch_normalize, gradient=kernels.batch_normalization_gradients)
def batch_normalize(
    x: Map, scale: Channels, bias: Channels, shortcut: Map | None, slope: float
) -> tuple[Map, Channels, Channels]:
    """`normalize` by the batch's own mean and variance, which it also returns."""
    mean = widened(x).mean((0, 1, 2))
    variance = larger(jnp.square(widened(x)).mean((0, 1, 2)) - jnp.square(mean), 0.0)
    return normalize(x, Normalization(scale, bias, mean, variance), shortcut, slope), mean, variance
