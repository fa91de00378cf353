"""Small functions of each pixel's channels. They have names so that a CPU kernel can stand in for each."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.native import fused

Map = Float[Array, "batch height width channels"]


@fused.fusable(fused.activate)
def activate(x: Map, slope: float) -> Map:
    """A leaky ReLU. A slope of one changes nothing."""
    return x if slope == 1 else jax.nn.leaky_relu(x, slope) if slope else jax.nn.relu(x)


@fused.fusable_if_constant(fused.compress)
def compress(x: Map, gain: float) -> Map:
    """Linear in small values and logarithmic in large ones."""
    return jnp.arcsinh(gain * x)


@fused.fusable(fused.add_scaled)
def add_scaled(base: Map, factor: Float[Array, ""], added: Map) -> Map:
    return base + factor * added


@fused.fusable(fused.unit_length)
def unit_length(features: Map) -> Map:
    """To a mean square of one."""
    return features * jax.lax.rsqrt(jnp.square(features).mean(-1, keepdims=True) + 1e-6)


@fused.fusable(fused.centre)
def centre(costs: Map) -> Map:
    return costs - costs.mean(-1, keepdims=True)


@fused.fusable(fused.join)
def join(maps: list[Array]) -> Map:
    return jnp.concatenate(maps, axis=-1)
