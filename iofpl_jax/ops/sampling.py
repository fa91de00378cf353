"""Bilinear reading and writing at sub-pixel positions. Positions are (x, y), with pixel centres on integers."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from iofpl_jax.errors import InputError, unknown
from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Map, widened
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.ops.native import kernels

# Beyond any image, yet exact in float32 and safe as an int32.
_FAR = 2.0**20
_BORDERS = ("zeros", "edge")


def clip_coordinates(coordinates: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Coordinates in which NaN, infinite and huge values lie far outside the image."""
    return jnp.where(jnp.abs(coordinates) < _FAR, widened(coordinates), _FAR)


def with_vertical(flow: Float[Array, "*pixels components"]) -> Float[Array, "*pixels 2"]:
    """Give stereo flow, which is u alone, its zero v."""
    return flow if flow.shape[-1] == 2 else jnp.concatenate([flow, jnp.zeros_like(flow)], axis=-1)


def destinations(flow: Float[Array, "*batch height width components"]) -> Float[Array, "*batch height width 2"]:
    """Where each pixel lands: x + F(x)."""
    y, x, component = jnp.indices((*flow.shape[-3:-1], 2), dtype=jnp.float32, sparse=True)
    return jnp.where(component == 0, x, y) + with_vertical(flow)


def in_image(positions: Float[Array, "*points 2"], height: int, width: int) -> Bool[Array, "*points"]:
    """Whether 0 ≤ x ≤ width − 1 and 0 ≤ y ≤ height − 1."""
    x, y = positions[..., 0], positions[..., 1]
    return (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)


def _corners(
    positions: Float[Array, "*points 2"], height: int, width: int
) -> Iterator[tuple[Int[Array, "*points"], Float[Array, "*points 1"]]]:
    """The flat index and weight of each position's four neighbours; those outside the image weigh zero."""
    x, y = clip_coordinates(positions[..., 0]), clip_coordinates(positions[..., 1])
    left, top = jnp.floor(x), jnp.floor(y)
    for row, row_weight in ((top, 1 - (y - top)), (top + 1, y - top)):
        for column, column_weight in ((left, 1 - (x - left)), (left + 1, x - left)):
            inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            index = jnp.where(inside, row.astype(jnp.int32) * width + column.astype(jnp.int32), 0)
            yield index, jnp.where(inside, row_weight * column_weight, 0)[..., None]


def _within(positions: Float[Array, "*points 2"], height: int, width: int, border: str) -> Float[Array, "*points 2"]:
    if border not in _BORDERS:
        raise unknown("border", border, _BORDERS)
    return positions if border == "zeros" else jnp.clip(positions, 0, jnp.array([width - 1, height - 1]))


def bilinear_sample(
    image: Real[Array | np.ndarray, "height width channels"],
    positions: Real[Array | np.ndarray, "*points 2"],
    *,
    border: str = "zeros",
) -> Real[Array, "*points channels"]:
    """Read one image at (x, y) positions. Use `vmap` for a batch.

    Args:
        image: (H, W, C).
        positions: (..., 2), in pixels; (0, 0) is the centre of the first. The result is (..., C).
        border: what lies outside the image: `zeros`, or its `edge` repeated.

    >>> image = jnp.array([[[0.0], [10.0]]])
    >>> bilinear_sample(image, jnp.array([[0.25, 0.0], [1.5, 0.0]])).ravel().tolist()
    [2.5, 5.0]
    """
    if image.ndim != 3 or positions.shape[-1:] != (2,):
        raise InputError(
            f"bilinear_sample needs image (H, W, C), positions (..., 2), but got {image.shape}, {positions.shape}."
        )
    height, width, channels = image.shape
    pixels = jnp.asarray(image).reshape(-1, channels)
    positions = _within(jnp.asarray(positions) * 1.0, height, width, border)
    terms = [
        weight * pixels.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for index, weight in _corners(positions, height, width)
    ]
    values = sum(terms[1:], terms[0])
    return (jnp.rint(values) if jnp.issubdtype(image.dtype, jnp.integer) else values).astype(pixels.dtype)


@accelerated(kernel=kernels.sample, gradient=kernels.sample_gradients)
def sample(
    images: Real[Array, "batch height width channels"], positions: Float[Array, "batch rows columns 2"]
) -> Real[Array, "batch rows columns channels"]:
    return jax.vmap(bilinear_sample)(images, positions)


def _splat_one(
    values: Float[Array, "height width channels"], positions: Float[Array, "height width 2"]
) -> Float[Array, "height width channels"]:
    """Add each value to the four pixels around its position: the transpose of `bilinear_sample`."""
    height, width, channels = values.shape
    total = jnp.zeros((height * width, channels), widened(values).dtype)
    for index, weight in _corners(positions, height, width):
        total = total.at[index].add(weight * values, mode="promise_in_bounds", wrap_negative_indices=False)
    return total.reshape(values.shape)


@accelerated(kernel=kernels.splat, gradient=kernels.splat_gradients)
def splat_at(values: Map, positions: Float[Array, "*batch height width 2"]) -> Map:
    return jax.vmap(_splat_one)(values, positions)


@any_leading_axes(image="H W C", flow="h w 2|1")
def warp(
    image: Real[Array, "*batch height width channels"],
    flow: Float[Array, "*batch rows columns components"],
    *,
    border: str = "zeros",
) -> Real[Array, "*batch rows columns channels"]:
    """I(x + F(x)): the second image seen from the first.

    Args:
        image: (..., H, W, C).
        flow: (..., h, w, 2), or u alone. The result is (..., h, w, C).
        border: what flow that leaves the image finds: `zeros`, as in HD³, or the nearest pixel of its `edge`.

    >>> warp(jnp.array([[[0.0], [10.0]]]), jnp.array([[[0.5, 0.0], [1.0, 0.0]]])).ravel().tolist()
    [5.0, 0.0]
    """
    positions = _within(destinations(flow), image.shape[1], image.shape[2], border)
    inside = in_image(positions, *image.shape[1:3])
    return jnp.where(inside[..., None], sample(image, positions), jnp.zeros((), image.dtype))


@any_leading_axes(values="H W C", flow="H W 2|1")
def splat(
    values: Real[Array, "*batch height width channels"], flow: Float[Array, "*batch height width components"]
) -> Map:
    """Push each value along its flow, and add it to the four pixels around x + F(x). What leaves the image is lost.

    For the mean of what arrives at each pixel, divide by the splat of ones. That is zero in the holes.

    Args:
        values: (..., H, W, C). The result has their shape, in floats.
        flow: (..., H, W, 2), or u alone.

    >>> splat(jnp.array([[[8.0], [1.0]]]), jnp.array([[[0.25, 0.0], [0.0, 0.0]]])).ravel().tolist()
    [6.0, 3.0]
    """
    return splat_at(values.astype(jnp.promote_types(values.dtype, jnp.float32)), destinations(flow))
