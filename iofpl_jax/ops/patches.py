"""A search without weights, which sharpens a flow on a grid of cells by comparing 8×8 patches around them.

Cells try their neighbours' vectors, as in PatchMatch (Barnes et al., 2009), and take Gauss-Newton steps, as in DIS
(Kroeger et al., 2016). The planes should have zero mean and about unit contrast, and count as zero outside the frame.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.alignment import lucas_kanade
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.sampling import clip_coordinates, destinations

Plane = Float[Array, "batch height width 1"]
CellFlow = Float[Array, "batch rows columns 2"]  # In cells.
Patches = Float[Array, "batch rows columns 8 8"]
Cells = Float[Array, "batch rows columns"]

_TAPER = np.array([0.3, 0.7, 1, 1, 1, 1, 0.7, 0.3], np.float32) / 6
_LEAST_GAP = 0.75  # In pixels. A step reaches nearer vectors anyway, and a CPU saves most of its time on them.
_NEIGHBOURS = ((4, 0), (2, 2), (1, 0))  # One round for each, from far to near.


@accelerated(kernel=kernels.search_patches)
def search_patches(first: Plane, second: Plane, flow: CellFlow) -> Float[Array, "batch rows columns 23"]:
    """The flow that it finds, and then the evidence for it.

    That is the given flow's cost and the found one's, the structure tensor as in `lucas_kanade`, and the mismatch of
    the patch's middle 4×4 pixels.
    """
    (own, x, y), found = _template(first, flow), flow
    for across, down in _NEIGHBOURS:
        found = search_round(first, second, found, across, down)
    before, after = (own - _patches(second, each) for each in (flow, found))
    costs = jnp.stack([_mean(jnp.abs(before)), _mean(jnp.abs(after))], axis=-1)
    middle = jnp.abs(after[..., 2:6, 2:6]).reshape(*flow.shape[:3], 16)
    return jnp.concatenate([found, costs, _fit(x, y, after)[..., 2:], middle], axis=-1)


def search_round(first: Plane, second: Plane, flow: CellFlow, across: int, down: int) -> CellFlow:
    """Each cell's best of five vectors, after one step.

    Four belong to the cell at (`across`, `down`) from it, and to those a quarter turn further each.
    """
    own, x, y = _template(first, flow)
    rows, columns = (np.arange(side) for side in flow.shape[1:3])
    best, least = flow, _mean(jnp.abs(own - _patches(second, flow)))
    for _ in range(4):
        candidate = flow[:, (rows + down).clip(0, rows[-1])][:, :, (columns + across).clip(0, columns[-1])]
        is_distinct = _cell(first, flow) * jnp.abs(candidate - flow).sum(-1) >= _LEAST_GAP
        cost = jnp.where(is_distinct, _mean(jnp.abs(own - _patches(second, candidate))), jnp.inf)
        best, least = jnp.where((cost < least)[..., None], candidate, best), jnp.minimum(cost, least)
        across, down = -down, across

    return best + _fit(x, y, own - _patches(second, best))[..., :2] / _cell(first, flow)


def _cell(plane: Plane, flow: CellFlow) -> int:
    return plane.shape[1] // flow.shape[1]


def _patches(plane: Plane, flow: CellFlow, side: int = 8) -> Float[Array, "batch rows columns side side"]:
    """Around where each cell's centre lands. A patch's pixels share one fraction, so it is blended from one window."""
    cell, span, (batch, height, width, _) = _cell(plane, flow), side + 1, plane.shape
    start = clip_coordinates(cell * destinations(flow) + (cell - side) / 2)
    corner = jnp.floor(start)
    left, top = (
        jnp.clip(corner[..., i], -span, size).astype(jnp.int32) + span for i, size in enumerate((width, height))
    )

    # Whole rows are far quicker to gather than single values.
    padded, stride = jnp.pad(plane, ((0, 0), (span, span), (span, span), (0, 0))), width + span + 1
    strips = jnp.concatenate([padded[:, :, x : x + stride] for x in range(span)], -1).reshape(batch, -1, span)
    places = (top * stride + left)[..., None] + stride * np.arange(span, dtype=np.int32)
    window = jax.vmap(lambda rows, at: rows.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False))(
        strips, places
    )

    across, down = ((start - corner)[..., i, None, None] for i in range(2))
    window = (1 - down) * window[..., :-1, :] + down * window[..., 1:, :]
    return (1 - across) * window[..., :-1] + across * window[..., 1:]


def _template(first: Plane, flow: CellFlow) -> tuple[Patches, Patches, Patches]:
    """Each cell's own patch, and its derivatives along x and y."""
    wide = _patches(first, jnp.zeros_like(flow), side=10)
    x, y = wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2], wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1]
    return wide[..., 1:-1, 1:-1], x / 2, y / 2


def _fit(x: Patches, y: Patches, mismatch: Patches) -> Float[Array, "batch rows columns 5"]:
    products = x * x, x * y, y * y, x * mismatch, y * mismatch
    return lucas_kanade(jnp.stack([*map(_mean, products)], axis=-1))


def _mean(patches: Patches) -> Cells:
    return (patches * np.outer(_TAPER, _TAPER)).sum((-2, -1))
