"""Changing the resolution of images and flow."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Map, Resampled, larger
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.replacements import replaceable


def _resize_axis(array: Float[Array, "..."], size: int, axis: int, align_corners: bool) -> Float[Array, "..."]:
    old = array.shape[axis]
    if old == size:
        return array
    if align_corners:
        positions = np.linspace(0, old - 1, size)
    else:
        positions = np.clip((np.arange(size) + 0.5) * old / size - 0.5, 0, old - 1)
    below, above = np.floor(positions).astype(np.int32), np.ceil(positions).astype(np.int32)
    share = (positions - below).astype(array.dtype).reshape(-1, *[1] * (-axis - 1))
    low, high = (jnp.take(array, index, axis=axis, mode="clip") for index in (below, above))
    return low + share * (high - low)


@replaceable
def resized(image: Map, size: tuple[int, int], align_corners: bool) -> Resampled:
    return _resize_axis(_resize_axis(image, size[0], -3, align_corners), size[1], -2, align_corners)


@any_leading_axes(image="H W C")
def resize(
    image: Shaped[Array, "*batch height width channels"], size: tuple[int, int], *, align_corners: bool = True
) -> Shaped[Array, "*batch new_height new_width channels"]:
    """Bilinear resizing, without anti-aliasing.

    By default the corner pixels keep their places, as HD³ requires and unlike `jax.image.resize`.
    Integers and booleans keep their type, and are rounded to it.

    Args:
        image: (..., H, W, C).
        size: the new (H, W).
        align_corners: with False, the outer edges keep their places.

    >>> resize(jnp.array([[[0.0], [3.0]]]), (1, 4)).ravel().tolist()
    [0.0, 1.0, 2.0, 3.0]
    """
    if jnp.issubdtype(image.dtype, jnp.inexact):
        return resized(image, size, align_corners)
    return jnp.rint(resized(image.astype(jnp.float32), size, align_corners)).astype(image.dtype)


@any_leading_axes(flow="H W 2|1")
def resize_flow(
    flow: Float[Array, "*batch height width components"], size: tuple[int, int], *, align_corners: bool = True
) -> Float[Array, "*batch new_height new_width components"]:
    """Resize a flow field, and scale u and v each by its own ratio.

    Args:
        flow: (..., H, W, 2), or u alone.
        size, align_corners: as for `resize`.

    >>> resize_flow(jnp.ones((2, 2, 2)), (2, 6))[0, 0].tolist()
    [3.0, 1.0]
    """
    height, width, components = flow.shape[-3:]
    ratios = np.array([size[1] / width, size[0] / height], np.float32)[:components]
    return resize(flow, size, align_corners=align_corners) * ratios


def _pool_by_reduction(image: Map, factor: int) -> Resampled:
    batch, height, width, channels = image.shape
    return image.reshape(batch, height // factor, factor, width // factor, factor, channels).sum((2, 4)) / factor**2


@accelerated(kernel=kernels.average_pool, gradient=kernels.pool_gradient, accelerator=_pool_by_reduction)
@partial(jax.jit, static_argnames="factor")
def average_pool(image: Map, factor: int) -> Resampled:
    """The mean of each factor × factor cell. XLA's CPU reductions over short axes are far slower than these sums."""
    batch, height, width, channels = image.shape
    strips = sum(jnp.unstack(image.reshape(batch, height // factor, factor, width * channels), axis=2))
    cells = jnp.reshape(strips, (batch, height // factor, width // factor, factor, channels))
    return jnp.asarray(sum(jnp.unstack(cells, axis=3))) / factor**2


def neighbourhoods(
    image: Map,
) -> list[Map]:
    """The nine shifts that make up each pixel's 3×3 neighbourhood, row by row, with the edge repeated."""
    _, height, width, _ = image.shape
    padded = edge_padded(image, (1, 1), (1, 1))
    return [padded[:, y : y + height, x : x + width] for y in range(3) for x in range(3)]


@replaceable
def max_pool(x: Map) -> Resampled:
    """The largest of each 2×2 cell."""
    batch, height, width, channels = x.shape
    rows = larger(*jnp.unstack(x.reshape(batch, height // 2, 2, width // 2, 2, channels), axis=4))
    return larger(*jnp.unstack(rows, axis=2))


@replaceable
def edge_padded(image: Map, rows: tuple[int, int], columns: tuple[int, int]) -> Resampled:
    """With so many repeats of the edge before and after."""
    return jnp.pad(image, ((0, 0), rows, columns, (0, 0)), mode="edge")
