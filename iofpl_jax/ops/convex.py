"""Learned upsampling of flow."""

import jax
import jax.numpy as jnp

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Flow, Map, Resampled, depth_to_space
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.resizing import neighbourhoods


@accelerated(kernel=kernels.convex_upsample, gradient=kernels.convex_gradients)
@jax.jit
def convex_upsample(flow: Flow, logits: Map) -> Resampled:
    """Upsample flow so that each new vector is a softmax-weighted mean of its 3×3 coarse neighbours.

    This is RAFT's upsampling (Teed and Deng, 2020). `logits` holds 9 × factor² channels, neighbour outermost.
    """
    factor = round((logits.shape[-1] / 9) ** 0.5)
    scores = jnp.split(logits, 9, axis=-1)
    largest = jax.lax.stop_gradient(jax.tree.reduce(jnp.maximum, scores))
    weights = [jnp.exp(score - largest) for score in scores]
    scale = factor / sum(weights)
    components = [
        scale * sum(weight * vector for weight, vector in zip(weights, neighbourhoods(component), strict=True))
        for component in jnp.split(flow, flow.shape[-1], axis=-1)
    ]
    return jnp.concatenate([depth_to_space(component, factor) for component in components], axis=-1)
