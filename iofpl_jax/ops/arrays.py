"""The arrays that operators, models and losses pass to each other."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Real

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
