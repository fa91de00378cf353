"""Loss max-pooling (equation 4)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from iofpl_jax.errors import InputError
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.ops.selection import kth_largest


def within_search_range(residual: Float[Array, "*pixels components"], radius: int) -> Bool[Array, "*pixels"]:
    """The pixels whose loss is pooled. A level cannot reach the truth of the others, so theirs counts as zero."""
    return (jnp.abs(residual) <= radius).all(-1)


@any_leading_axes(loss="H W", valid="H W")
def max_pool(
    loss: Float[Array, "*batch height width"],
    valid: Shaped[Array, "*batch height width"],
    fraction: float | Float[Array, ""],
) -> Float[Array, "*batch"]:
    """Each image's mean loss over the hardest `fraction` of its valid pixels.

        max { Σ w·loss : ‖w‖₁ ≤ 1, ‖w‖∞ ≤ 1 / (fraction · valid pixels) }

    The last pixel of the pool takes a fractional weight, shared among ties, so for losses that are not
    negative this is the exact maximum. An image without valid pixels gives zero.

    Args:
        loss: (..., H, W), for each pixel. The result is (...).
        valid: (..., H, W), the pixels that count.
        fraction: the paper's α, in (0, 1].

    >>> loss = jnp.array([[[1.0, 2.0, 3.0, 5.0]]])
    >>> max_pool(loss, jnp.ones((1, 1, 4), bool), 0.5).tolist()
    [4.0]
    """
    if isinstance(fraction, int | float) and not 0 < fraction <= 1:
        raise InputError(f"The max-pooling fraction must lie in (0, 1], but is {fraction}.")
    valid = jnp.reshape(valid, (len(valid), -1)).astype(bool)
    loss = jnp.where(valid, jnp.reshape(loss, valid.shape), 0)
    ranked = jnp.where(valid, jax.lax.stop_gradient(loss), -jnp.inf)

    pool = fraction * valid.sum(-1, keepdims=True)
    last = jnp.maximum(jnp.ceil(pool).astype(jnp.int32), 1)
    threshold = kth_largest(ranked, last)
    above, tied = ranked > threshold, valid & (ranked == threshold)
    tied_weight = (pool - above.sum(-1, keepdims=True)) / jnp.maximum(tied.sum(-1, keepdims=True), 1)
    weights = (above + tied * tied_weight) / jnp.where(pool > 0, pool, 1)
    return (weights * loss).sum(-1)
