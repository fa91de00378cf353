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
    """Sample the flow bilinearly. A cell that touches an invalid pixel is invalid."""
    flow, known = _known(flow, valid)
    size = (flow.shape[1] // stride, flow.shape[2] // stride)
    holes = ops.resize(1 - known, size, align_corners=align_corners)
    return ops.resize(flow, size, align_corners=align_corners) / stride, holes[..., 0] == 0


@any_leading_axes(flow="H W 2|1", valid="H W")
def downsample_sparse(flow: Flow, valid: Mask, stride: int) -> Target:
    """Average the valid pixels of each cell. A cell without any is invalid."""
    flow, known = _known(flow, valid)
    share = average_pool(known, stride)
    return average_pool(flow, stride) / jnp.where(share > 0, share, 1) / stride, share[..., 0] > 0
