"""Ground truth on a level's grid and in that level's pixels. Invalid values, even NaN, never reach a result."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from iofpl_jax import ops
from iofpl_jax.ops.arrays import Flow, Mask
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.ops.resizing import average_pool

Target = tuple[Float[Array, "*batch rows columns components"], Bool[Array, "*batch rows columns"]]


def _known(flow: Flow, valid: Mask) -> tuple[Flow, Float[Array, "*batch height width 1"]]:
    known = (valid & jnp.isfinite(flow).all(-1))[..., None]
    return jnp.where(known, flow, 0), known.astype(flow.dtype)


@any_leading_axes(flow="H W 2|1", valid="H W")
def downsample_dense(flow: Flow, valid: Mask, stride: int, *, align_corners: bool = True) -> Target:
    """Ground truth for one level, sampled bilinearly. A cell that touches an invalid pixel is invalid.

    Args:
        flow, valid: (..., H, W, 2) and (..., H, W).
        stride: the side of the level's cells. It divides H and W.
        align_corners: as for `ops.resize`.

    Returns:
        The flow on the level's grid and in its pixels, and where that is valid.

    >>> downsample_dense(jnp.full((2, 2, 2), 6.0), jnp.ones((2, 2), bool), 2)[0].tolist()
    [[[3.0, 3.0]]]
    """
    flow, known = _known(flow, valid)
    size = (flow.shape[1] // stride, flow.shape[2] // stride)
    holes = ops.resize(1 - known, size, align_corners=align_corners)
    return ops.resize(flow, size, align_corners=align_corners) / stride, holes[..., 0] == 0


@any_leading_axes(flow="H W 2|1", valid="H W")
def downsample_sparse(flow: Flow, valid: Mask, stride: int) -> Target:
    """Ground truth with holes for one level: the mean of each cell's valid pixels. A cell without any is invalid.

    Args:
        flow, valid, stride: as for `downsample_dense`, whose kind of result this has.

    >>> downsample_sparse(jnp.full((2, 2, 2), 6.0), jnp.eye(2, dtype=bool), 2)[0].tolist()
    [[[3.0, 3.0]]]
    """
    flow, known = _known(flow, valid)
    share = average_pool(known, stride)
    return average_pool(flow, stride) / jnp.where(share > 0, share, 1) / stride, share[..., 0] > 0
