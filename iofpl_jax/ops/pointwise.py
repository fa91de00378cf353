"""Small functions of each pixel's channels. They have names so that each can have a CPU kernel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Map
from iofpl_jax.ops.native import kernels


def activate(x: Map, slope: float) -> Map:
    """A leaky ReLU. A slope of one changes nothing."""
    return x if slope == 1 else leaky_relu(x, slope)


@accelerated(kernel=kernels.activate, gradient=kernels.activation_gradients)
def leaky_relu(x: Map, slope: float) -> Map:
    return jax.nn.leaky_relu(x, slope) if slope else jax.nn.relu(x)


@accelerated(kernel=kernels.compress)
def compress(x: Map, gain: float) -> Map:
    """Linear in small values and logarithmic in large ones."""
    return _arcsinh(gain * x)


@jax.custom_jvp
def _arcsinh(x: Map) -> Map:
    """XLA's and ONNX Runtime's own are far slower."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x * x + 1))


_arcsinh.defjvps(lambda tangent, _, x: tangent * jax.lax.rsqrt(x * x + 1))


@accelerated(kernel=kernels.add_scaled)
def add_scaled(base: Map, factor: Float[Array, ""], added: Map) -> Map:
    return base + factor * added


@accelerated(kernel=kernels.unit_length, gradient=kernels.unit_length_gradient)
def unit_length(features: Map) -> Map:
    """To a mean square of one."""
    return features * jax.lax.rsqrt(jnp.square(features).mean(-1, keepdims=True) + 1e-6)


@accelerated(kernel=kernels.centre, gradient=kernels.centre_gradient)
def centre(costs: Map) -> Map:
    return costs - costs.mean(-1, keepdims=True)


@accelerated(kernel=kernels.join)
def join(maps: list[Array]) -> Map:
    return jnp.concatenate(maps, axis=-1)


@accelerated(kernel=kernels.with_huge_pages)
def with_huge_pages(array: Array, scratch_bytes: int) -> Array:
    """`array` unchanged. On a CPU, what is computed from it finds about `scratch_bytes` of its memory in huge pages.

    XLA maps a program's scratch memory anew for each call, and small pages then cost a quarter of a training step.
    Nothing gives access to that memory, but XLA lays later values over those that are dead. So the kernel asks for a
    large result, which it never touches, and advises the system to use huge pages there.
    """
    return array
