"""Learned upsampling of flow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.native import fused, trainable
from iofpl_jax.ops.platforms import with_kernel
from iofpl_jax.ops.resizing import depth_to_space, neighbourhoods

Coarse = Float[Array, "batch height width components"]
Logits = Float[Array, "batch height width weights"]
Fine = Float[Array, "batch new_height new_width components"]


@fused.fusable(fused.convex_upsample)
@jax.jit
def convex_upsample(flow: Coarse, logits: Logits) -> Fine:
    """Upsample flow so that each new vector is a softmax-weighted mean of its 3×3 coarse neighbours.

    This is RAFT's upsampling (Teed and Deng, 2020). `logits` holds 9 × factor² channels, neighbour outermost.
    """
    return with_kernel(flow, logits, on_cpu=trainable.convex_upsample, plain=_weighted_means)


def _weighted_means(flow: Coarse, logits: Logits) -> Fine:
    factor = round((logits.shape[-1] / 9) ** 0.5)
    scores = jnp.split(logits, 9, axis=-1)
    largest = jax.lax.stop_gradient(jax.tree.reduce(jnp.maximum, scores))
    weights = [jnp.exp(score - largest) for score in scores]
    scale = factor / sum(weights)
    components = [
        scale * sum(weight * vector for weight, vector in zip(weights, neighbourhoods(component), strict=True))
        for component in jnp.split(flow, flow.shape[-1], axis=-1)
    ]
    return depth_to_space(jnp.stack(components, axis=-1).reshape(*flow.shape[:3], -1), factor)
