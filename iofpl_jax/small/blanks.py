"""No confidence for frames that show nothing, as behind a covered lens.

Training cannot teach that. Flat frames must get zero flow, and a model that finds what it was taught is sure of it.
Nor does it get that zero exactly: a small model is left with a tenth of a pixel.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax import ops
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.filters import halve, smooth
from iofpl_jax.ops.resizing import average_pool

_SHRINK, _BLOCK = 4, 8
_FAINTEST = 0.002  # About a tenth of a grey level, in standardised frames.
_CHANCE, _SURE = 0.6, 0.8  # The correlation that noise may reach in some block, and one that it does not.
_FULL_DOUBT = 12.0


def coarse_detail(frames: Map) -> Float[Array, "batch rows columns 1"]:
    """At a quarter of the size, where noise has averaged out."""
    grey = halve(halve(frames)).mean(-1, keepdims=True)
    return grey - smooth(grey)


def stilled(flow: Flow, first: Map, second: Map) -> Flow:
    """Zero where neither frame has any `local_contrast`."""
    shows = (jnp.maximum(jnp.abs(first), jnp.abs(second)) >= _FAINTEST).astype(flow.dtype)
    # XLA's CPU is slow to reduce a whole frame.
    return jnp.where(average_pool(shows, _SHRINK).max((1, 2), keepdims=True) > 0, flow, 0)


def doubt(first: Map, second: Map, flow: Flow) -> Float[Array, "batch 1 1"]:
    """What to take from the logit of `Estimate.quality`: nothing, if `flow` aligns any block of the `coarse_detail`."""
    warped = ops.warp(second, average_pool(flow, _SHRINK) / _SHRINK)
    products = jnp.concatenate([first * warped, first * first, warped * warped], -1)
    both, one, other = jnp.unstack(average_pool(products, math.gcd(_BLOCK, *first.shape[1:3])), axis=-1)
    correlation = (both / jnp.sqrt((one + _FAINTEST**2) * (other + _FAINTEST**2))).max((1, 2), keepdims=True)
    return _FULL_DOUBT * jnp.clip((_SURE - correlation) / (_SURE - _CHANCE), 0, 1)
