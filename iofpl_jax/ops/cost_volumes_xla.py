"""The cost volume in pure JAX, without a pixels × offsets × channels array.

All offsets of a pixel share one fractional position, so one (2r+2)² patch of `f2` serves them all. Pixels go
through in chunks, and the backward pass cuts each chunk's patches again.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.ops import cost_volumes_gpu as gpu
from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Costs, Flow, Map
from iofpl_jax.ops.distances import DISTANCES, Distance, absolute
from iofpl_jax.ops.native import cost_volume as kernels
from iofpl_jax.ops.sampling import clip_coordinates, destinations

# How many patch values a chunk has: what fits a CPU's cache, or what keeps an accelerator busy.
CPU_CHUNK, ACCELERATOR_CHUNK = 2**19, 2**27


@partial(jax.jit, static_argnames=("radius", "distance"))
def gathered_costs(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> Costs:
    """For accelerators, whose kernels can read the patches straight from `f2` and never write them out.

    XLA's fusion is easily upset here: check any change with `make gpu`.
    """
    _, height, width, channels = f1.shape
    rows, columns = _patch_size(radius, flow)

    def pixel_costs(padded: Array, feature: Float[Array, "channels"], position: Float[Array, "2"]) -> Array:
        corner = jnp.floor(position)
        x, y = corner.astype(jnp.int32)
        xs = jnp.clip(x + 1 + np.arange(columns) - radius, 0, width + 1)
        ys = jnp.clip(y + 1 + np.arange(rows) - radius * (rows > 1), 0, height + 1)
        places = padded.reshape(-1, channels).at[ys[:, None] * (width + 2) + xs]
        patch = places.get(mode="promise_in_bounds", wrap_negative_indices=False)
        if distance == "correlation":
            return _blend(DISTANCES[distance](feature, patch), position - corner).ravel()
        window = _blend(patch, position - corner)
        # The gradient of a broadcast is a reduction, for which XLA would transpose, and so store, all the patches.
        repeated = jnp.stack([jnp.stack([feature] * window.shape[1])] * window.shape[0])
        return _absolute_in_bytes(repeated - window).mean(-1).ravel()

    return _in_chunks(pixel_costs, f1, f2, flow, (1, 1), ACCELERATOR_CHUNK // (rows * columns * channels))


@accelerated(
    kernel=kernels.costs, gradient=kernels.gradients, accelerator=gathered_costs, cuda=(gpu.costs, gpu.gradients)
)
@partial(jax.jit, static_argnames=("radius", "distance"))
def sampled_costs(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> Costs:
    """For CPUs, which copy each patch into their cache and go over it several times."""
    rows, columns = _patch_size(radius, flow)
    margin_y, radius_y = (0, 0) if rows == 1 else (rows, radius)

    def pixel_costs(padded: Array, feature: Float[Array, "channels"], position: Float[Array, "2"]) -> Array:
        corner = jnp.floor(position)
        x, y = corner.astype(jnp.int32)
        (across, down), channels = position - corner, len(feature)

        def patch(shift: Array | int, width: int) -> Array:
            # A start beyond the padding is clamped into it, where the patch is all zeros as it should be.
            start = (y - radius_y + margin_y, x - radius + columns + shift, np.int32(0))
            return jax.lax.dynamic_slice(padded, start, (rows, width, channels), allow_negative_indices=False)

        if distance == "correlation":  # Linear in the patch, so blend the scalars instead of the vectors.
            return _blend(DISTANCES[distance](feature, patch(0, columns)), position - corner).ravel()
        # One banded matrix blends the patch with its right neighbour. The gradient of sliced sums is slower.
        both = jax.vmap(partial(patch, width=columns - 1))(jnp.arange(2, dtype=np.int32)).reshape(2 * rows, -1)
        upper, lower = (np.eye(max(rows - 1, 1), rows, step, np.float32) for step in (0, 1))
        band = (1 - down) * upper + down * lower
        window = jnp.matmul(jnp.concatenate([(1 - across) * band, across * band], 1), both, precision="highest")
        means = np.full(channels, 1 / channels).astype(feature.dtype)  # A product is faster than a reduction.
        return jnp.matmul(absolute(feature - window.reshape(-1, channels)), means, precision="highest")

    return _in_chunks(pixel_costs, f1, f2, flow, (margin_y, columns), CPU_CHUNK // (rows * columns * f1.shape[-1]))


@jax.custom_jvp
def _absolute_in_bytes(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Several kernels of the backward pass need the signs, so those are stored: in one byte each."""
    return jnp.abs(x)


_absolute_in_bytes.defjvps(lambda tangent, _, x: tangent * jax.lax.optimization_barrier(jnp.sign(x).astype(jnp.int8)))


def _patch_size(radius: int, flow: Flow) -> tuple[int, int]:
    return 1 if flow.shape[-1] == 1 else 2 * radius + 2, 2 * radius + 2


def _blend(patch: Float[Array, "..."], fraction: Float[Array, "2"]) -> Float[Array, "..."]:
    """The window that lies `fraction` of a pixel into the patch. Stereo's patch is a single row."""
    patch = (1 - fraction[0]) * patch[:, :-1] + fraction[0] * patch[:, 1:]
    return patch if len(patch) == 1 else (1 - fraction[1]) * patch[:-1] + fraction[1] * patch[1:]


def _in_chunks(
    pixel_costs: Callable[..., Array], f1: Map, f2: Map, flow: Flow, margins: tuple[int, int], chunk: int
) -> Costs:
    """`pixel_costs` of the padded second image, a feature and its destination, for about `chunk` pixels at a time."""
    batch, height, width, channels = f1.shape
    chunk_count = math.ceil(height * width / max(1, chunk))
    pixels_per_chunk = math.ceil(height * width / chunk_count)

    def image_costs(images: tuple[Array, Array, Array]) -> Float[Array, "pixels offsets"]:
        first, second, positions = images
        padded = jnp.pad(second, (*((margin, margin) for margin in margins), (0, 0)))
        # Whole chunks only: a remainder would be compiled as a second copy of the loop's body.
        filling = ((0, chunk_count * pixels_per_chunk - height * width), (0, 0))
        pixels = jnp.pad(first.reshape(-1, channels), filling), jnp.pad(positions.reshape(-1, 2), filling)
        recomputed = jax.checkpoint(pixel_costs)
        costs = jax.lax.map(lambda pixel: recomputed(padded, *pixel), pixels, batch_size=pixels_per_chunk)
        return costs[: height * width]

    images_per_chunk = _largest_divisor(batch, chunk // (height * width)) if isinstance(batch, int) else None
    costs = jax.lax.map(image_costs, (f1, f2, clip_coordinates(destinations(flow))), batch_size=images_per_chunk)
    return costs.reshape(batch, height, width, -1)


def _largest_divisor(number: int, limit: int) -> int:
    return next(size for size in range(max(1, min(number, limit)), 0, -1) if number % size == 0)


@accelerated(kernel=kernels.shifted_costs, gradient=kernels.shifted_gradients)
@partial(jax.jit, static_argnames=("components", "radius", "distance"))
def shifted_costs(f1: Map, f2: Map, components: int, radius: int, distance: Distance) -> Costs:
    """The costs at zero flow, as after warping: plain shifts of `f2`."""
    _, height, width, _ = f1.shape
    radius_y = radius if components == 2 else 0
    padded = jnp.pad(f2, ((0, 0), (radius_y, radius_y), (radius, radius), (0, 0)))

    # A row of the window at a time, since each turn of the loop rewrites the gradients of both feature maps.
    @jax.checkpoint
    def row_costs(y: Array) -> Float[Array, "batch height width columns"]:
        strip = jax.lax.dynamic_slice_in_dim(padded, y, height, axis=1)
        return jnp.stack([DISTANCES[distance](f1, strip[:, :, x : x + width]) for x in range(2 * radius + 1)], -1)

    return jnp.moveaxis(jax.lax.map(row_costs, jnp.arange(2 * radius_y + 1)), 0, -2).reshape(*f1.shape[:3], -1)
