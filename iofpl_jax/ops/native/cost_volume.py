"""The JAX side of cost_volume.cc."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops import native
from iofpl_jax.ops.distances import Distance

Features = Float[Array, "batch height width channels"]
Flow = Float[Array, "batch height width components"]
Costs = Float[Array, "batch height width offsets"]

_CHANNEL_BLOCK = 16


def sampled_costs(f1: Features, f2: Features, flow: Flow, *, radius: int, distance: Distance) -> Costs:
    channels = f1.shape[-1]
    # Zero channels add nothing to either distance, and let the kernel work in whole vectors.
    padding = ((0, 0), (0, 0), (0, 0), (0, -channels % _CHANNEL_BLOCK))
    first, second = (jnp.pad(features, padding) for features in (f1, f2))
    return _scaled_sums(first, second, flow, radius, distance == "sad", 1 / channels)


@partial(jax.custom_vjp, nondiff_argnums=(3, 4, 5))
def _scaled_sums(f1: Features, f2: Features, flow: Flow, radius: int, sad: bool, scale: float) -> Costs:
    shape = (*f1.shape[:3], (2 * radius + 1) ** flow.shape[-1])
    return native.call("iofpl_costs", [shape], f1, f2, flow, radius=radius, sad=sad, scale=scale)[0]


def _forward(f1: Features, f2: Features, flow: Flow, radius: int, sad: bool, scale: float) -> tuple[Costs, tuple]:
    return _scaled_sums(f1, f2, flow, radius, sad, scale), (f1, f2, flow)


def _backward(radius: int, sad: bool, scale: float, inputs: tuple, cotangent: Costs) -> tuple[Features, Features, Flow]:
    f1, f2, flow = inputs
    shapes = [f1.shape, f2.shape, (f1.shape[-1] // _CHANNEL_BLOCK, *flow.shape)]
    d_f1, d_f2, d_flow = native.call("iofpl_cost_gradients", shapes, *inputs, scale * cotangent, radius=radius, sad=sad)
    return d_f1, d_f2, d_flow.sum(0)


_scaled_sums.defvjp(_forward, _backward)
