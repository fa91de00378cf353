"""A search without weights, which sharpens a flow on a grid of cells by comparing 8×8 patches around them.

Cells try their neighbours' vectors, as in PatchMatch (Barnes et al., 2009), and take Gauss-Newton steps, as in DIS
(Kroeger et al., 2016). The planes should have zero mean and about unit contrast, and count as zero outside the frame.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.alignment import lucas_kanade
from iofpl_jax.ops.filters import gradients
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.pointwise import join
from iofpl_jax.ops.replacements import replaceable
from iofpl_jax.ops.sampling import destinations, sample

Plane = Float[Array, "batch height width 1"]
CellFlow = Float[Array, "batch rows columns 2"]  # In cells.
Patches = Float[Array, "batch rows columns 64"]
Template = tuple[Patches, Patches, Patches]
Cells = Float[Array, "batch rows columns"]

SIDE = 8
_TAPER = np.array([0.3, 0.7, 1, 1, 1, 1, 0.7, 0.3], np.float32) / 6
_WEIGHTS = np.outer(_TAPER, _TAPER).ravel()
_LEAST_GAP = 0.75  # In pixels. A step reaches nearer vectors anyway, and a CPU saves most of its time on them.
_NEIGHBOURS = ((4, 0), (2, 2), (1, 0))  # One round for each, from far to near.


@accelerated(kernel=kernels.search_patches)
def search_patches(first: Plane, second: Plane, flow: CellFlow) -> Float[Array, "batch rows columns 23"]:
    """The flow that it finds, and then the evidence for it.

    That is the given flow's cost and the found one's, the structure tensor as in `lucas_kanade`, and the mismatch of
    the patch's middle 4×4 pixels.
    """
    own, x, y = template = template_of(first, flow)
    found = flow
    for across, down in _NEIGHBOURS:
        found = search_round(template, second, found, across, down)
    before, after = (own - _patches(second, each) for each in (flow, found))
    costs = jnp.stack([_mean(jnp.abs(before)), _mean(jnp.abs(after))], axis=-1)
    middle = jnp.abs(after.reshape(*flow.shape[:3], 8, 8)[..., 2:6, 2:6]).reshape(*flow.shape[:3], 16)
    return jnp.concatenate([found, costs, _fit(x, y, after)[..., 2:], middle], axis=-1)


def search_round(template: Template, second: Plane, flow: CellFlow, across: int, down: int) -> CellFlow:
    """Each cell's best of five vectors, after one step.

    Four belong to the cell at (`across`, `down`) from it, and to those a quarter turn further each.
    """
    (own, x, y), cell = template, _cell(second, flow)
    rows, columns = (np.arange(side) for side in flow.shape[1:3])
    best, least = flow, _mean(jnp.abs(own - _patches(second, flow)))
    for _ in range(4):
        candidate = flow[:, (rows + down).clip(0, rows[-1])][:, :, (columns + across).clip(0, columns[-1])]
        is_distinct = cell * jnp.abs(candidate - flow).sum(-1) >= _LEAST_GAP
        cost = jnp.where(is_distinct, _mean(jnp.abs(own - _patches(second, candidate))), jnp.inf)
        best, least = jnp.where((cost < least)[..., None], candidate, best), jnp.minimum(cost, least)
        across, down = -down, across

    return best + _fit(x, y, own - _patches(second, best))[..., :2] / cell


def _cell(plane: Plane, flow: CellFlow) -> int:
    return plane.shape[1] // flow.shape[1]


def _patches(plane: Plane, flow: CellFlow) -> Patches:
    """Around where each cell's centre lands."""
    return patches_from(plane, _starts(flow, _cell(plane, flow)))


def _starts(flow: CellFlow, cell: int) -> CellFlow:
    return cell * destinations(flow) + (cell - SIDE) / 2


@replaceable
def patches_from(plane: Plane, starts: CellFlow) -> Patches:
    """The channels are the plane, moved left by each of a patch's columns. One sample then gives a whole row."""
    (batch, _, width, _), padded = plane.shape, jnp.pad(plane, ((0, 0), (0, 0), (SIDE, SIDE), (0, 0)))
    moved = join([padded[:, :, x : x + width + SIDE] for x in range(SIDE)])
    rows = starts.reshape(batch, -1, 1, 2) + np.array([(SIDE, y) for y in range(SIDE)], np.float32)
    return sample(moved, rows).reshape(*starts.shape[:3], SIDE * SIDE)


def template_of(first: Plane, flow: CellFlow) -> Template:
    """Each cell's own patch, and its derivatives along x and y."""
    padded = jnp.pad(first, ((0, 0), (1, 1), (1, 1), (0, 0)))
    starts = _starts(jnp.zeros_like(flow), _cell(first, flow)) + 1
    own, x, y = (patches_from(plane, starts) for plane in (padded, *gradients(padded)))
    return own, x, y


def _fit(x: Patches, y: Patches, mismatch: Patches) -> Float[Array, "batch rows columns 5"]:
    products = x * x, x * y, y * y, x * mismatch, y * mismatch
    return lucas_kanade(jnp.stack([*map(_mean, products)], axis=-1))


def _mean(patches: Patches) -> Cells:
    return jnp.matmul(patches, _WEIGHTS, precision="highest")
