"""The cost volume in pure JAX, for every backend, without a pixels × offsets × channels array."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.distances import DISTANCES, Distance
from iofpl_jax.ops.sampling import destinations, tame

Features = Float[Array, "batch height width channels"]
Flow = Float[Array, "batch height width components"]
Costs = Float[Array, "batch height width offsets"]

CPU_CHUNK, ACCELERATOR_CHUNK = 2**20, 2**26


def _chunk_elements() -> int:
    """How many patch values to hold at once: what fits a CPU's cache, or what keeps an accelerator busy."""
    return CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK


def _largest_divisor(number: int, limit: int) -> int:
    return next(size for size in range(max(1, min(number, limit)), 0, -1) if number % size == 0)


@partial(jax.jit, static_argnames=("radius", "distance"))
def sampled_costs(f1: Features, f2: Features, flow: Flow, *, radius: int, distance: Distance) -> Costs:
    """All offsets of a pixel share one fractional position, so one (2r+2)² patch of `f2` serves them all.

    Pixels go through in chunks, and the backward pass cuts each chunk's patches again.
    """
    batch, height, width, channels = f1.shape
    stereo = flow.shape[-1] == 1
    columns = 2 * radius + 2
    rows = 1 if stereo else columns
    margin_y, radius_y = (0, 0) if stereo else (rows, radius)

    def blend(patch: Float[Array, "..."], fraction: Float[Array, "2"]) -> Float[Array, "..."]:
        patch = (1 - fraction[0]) * patch[:, :-1] + fraction[0] * patch[:, 1:]
        patch = jax.lax.optimization_barrier(patch)  # Keeps XLA from redoing this for both rows of each blend.
        return patch if stereo else (1 - fraction[1]) * patch[:-1] + fraction[1] * patch[1:]

    @jax.checkpoint
    def pixel_costs(
        padded: Float[Array, "_ _ channels"], feature: Float[Array, "channels"], position: Float[Array, "2"]
    ) -> Float[Array, "offsets"]:
        corner = jnp.floor(position)
        x, y = corner.astype(jnp.int32)
        # A start beyond the padding is clamped into it, where the patch is all zeros as it should be.
        start = (y - radius_y + margin_y, x - radius + columns, 0)
        patch = jax.lax.dynamic_slice(padded, start, (rows, columns, channels), allow_negative_indices=False)
        if distance == "correlation":  # Linear in the patch, so blend the scalars instead of the vectors.
            return blend(DISTANCES[distance](feature, patch), position - corner).ravel()
        return DISTANCES[distance](feature, blend(patch, position - corner)).ravel()

    chunk = max(1, _chunk_elements() // (rows * columns * channels))
    chunk_count = math.ceil(height * width / chunk)
    pixels_per_chunk = math.ceil(height * width / chunk_count)

    def image_costs(images: tuple[Array, Array, Array]) -> Float[Array, "pixels offsets"]:
        first, second, positions = images
        padded = jnp.pad(second, ((margin_y, margin_y), (columns, columns), (0, 0)))
        # Whole chunks only: a remainder would be compiled as a second copy of the loop's body.
        filling = ((0, chunk_count * pixels_per_chunk - height * width), (0, 0))
        pixels = jnp.pad(first.reshape(-1, channels), filling), jnp.pad(positions.reshape(-1, 2), filling)
        costs = jax.lax.map(lambda pixel: pixel_costs(padded, *pixel), pixels, batch_size=pixels_per_chunk)
        return costs[: height * width]

    images_per_chunk = _largest_divisor(batch, chunk // (height * width))
    costs = jax.lax.map(image_costs, (f1, f2, tame(destinations(flow))), batch_size=images_per_chunk)
    return costs.reshape(batch, height, width, -1)


@partial(jax.jit, static_argnames=("radius", "distance"))
def shifted_costs(f1: Features, f2: Features, flow: Flow, *, radius: int, distance: Distance) -> Costs:
    """The costs at zero flow, as after warping: plain shifts of `f2`. `flow` only tells stereo from flow."""
    side = 2 * radius + 1
    radius_y = radius if flow.shape[-1] == 2 else 0
    padded = jnp.pad(f2, ((0, 0), (radius_y, radius_y), (radius, radius), (0, 0)))

    @jax.checkpoint
    def costs_at(channel: Array) -> Float[Array, "batch height width"]:
        shifted = jax.lax.dynamic_slice(padded, (0, channel // side, channel % side, 0), f1.shape)
        return DISTANCES[distance](f1, shifted)

    return jnp.moveaxis(jax.lax.map(costs_at, jnp.arange((2 * radius_y + 1) * side)), 0, -1)
