"""The arrays that operators, models and losses pass to each other."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Real

from iofpl_jax.ops.replacements import replaceable

Frames = Float[Array, "*batch height width 3"]
Map = Float[Array, "*batch height width channels"]
Flow = Float[Array, "*batch height width components"]
Costs = Float[Array, "*batch height width offsets"]
Mask = Bool[Array, "*batch height width"]
Resampled = Float[Array, "*batch new_height new_width features"]
"""A map on another grid, or with other channels."""


def widened(array: Real[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In float32, for what half precision would spoil. Float64 stays as it is."""
    return array if array.dtype == jnp.float64 else array.astype(jnp.float32)


def larger(first: Float[Array, "..."], second: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """`jnp.maximum` for what a gradient passes through. In a tie, the first gets it all, as in PyTorch's pooling.

    JAX finds the winner of a `maximum` or `max` by comparing it with the result. XLA may compute it again for that,
    round it differently, and so lose the gradient.
    """
    return jnp.where(second > first, second, first)


def swap(both: Float[Array, "batch ..."]) -> Float[Array, "batch ..."]:
    """Exchange the halves of the batch: the first frames with the second, or forward with backward."""
    return jnp.concatenate(jnp.split(both, 2)[::-1])


@replaceable
def depth_to_space(cells: Float[Array, "batch height width depth"], factor: int) -> Resampled:
    """Unfold channels ordered (row, column, channel) into factor × factor pixels."""
    batch, height, width, _ = cells.shape
    blocks = cells.reshape(batch, height, width, factor, -1).swapaxes(2, 3)
    return blocks.reshape(batch, height * factor, width * factor, -1)


@replaceable
def space_to_depth(image: Map, factor: int) -> Float[Array, "batch new_height new_width depth"]:
    """Undo `depth_to_space`."""
    batch, height, width, _ = image.shape
    blocks = image.reshape(batch, height // factor, factor, width // factor, -1).swapaxes(2, 3)
    return blocks.reshape(batch, height // factor, width // factor, -1)
