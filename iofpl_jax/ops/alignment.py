"""How well a flow aligns two frames, pixel by pixel. Coarse features cannot tell a tenth of a pixel; this can."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Flow, space_to_depth
from iofpl_jax.ops.filters import gradients, smooth
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.resizing import average_pool
from iofpl_jax.ops.sampling import destinations, in_image, sample

Plane = Float[Array, "batch height width 1"]


@accelerated(kernel=kernels.alignment_cues)
def alignment_cues(
    first: Plane, second: Float[Array, "batch _ _ 1"], flow: Flow, cell: int
) -> Float[Array, "batch rows columns cues"]:
    """For each cell × cell block: two `lucas_kanade` results, over it and over its surroundings, and each mismatch.

    The planes should have about unit contrast. Pixels that leave the frame count for nothing. `second` may have
    half pixels too.
    """
    matches = destinations(flow)
    inside = in_image(matches, *flow.shape[1:3])[..., None]
    samples = sample(second, second.shape[1] // first.shape[1] * matches)
    # Without the barrier, XLA repeats the sampling for every use of its result.
    warped = jax.lax.optimization_barrier(jnp.where(inside, samples, first))
    mismatch = first - warped
    x, y = gradients((first + warped) / 2)
    weight = inside / (1 + jnp.square(mismatch))  # Occluded pixels must not outvote the rest.
    weighted_x, weighted_y = weight * x, weight * y
    products = [weighted_x * x, weighted_x * y, weighted_y * y, weighted_x * mismatch, weighted_y * mismatch]
    moments = jnp.concatenate([average_pool(product, cell) for product in products], axis=-1)
    return jnp.concatenate(
        [lucas_kanade(moments), lucas_kanade(smooth(moments)), space_to_depth(jnp.abs(mismatch), cell)], axis=-1
    )


def lucas_kanade(moments: Float[Array, "*cells 5"], damping: float = 0.01) -> Float[Array, "*cells 5"]:
    """The shift (u, v) that best explains a mismatch t, then the structure tensor that says how far to trust it.

    `moments` holds the means of x², xy, y², xt and yt, where x and y are the image's derivatives.
    """
    xx, xy, yy, xt, yt = jnp.split(moments, 5, axis=-1)
    xx, yy = xx + damping, yy + damping
    determinant = xx * yy - xy * xy
    shift = [(yy * xt - xy * yt) / determinant, (xx * yt - xy * xt) / determinant]
    return jnp.concatenate([*shift, jnp.sqrt(xx), xy * jax.lax.rsqrt(xx * yy), jnp.sqrt(yy)], axis=-1)
