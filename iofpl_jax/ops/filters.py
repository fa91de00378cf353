"""Small fixed image filters, with the edge repeated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Flow, Map, Resampled
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.pointwise import compress
from iofpl_jax.ops.resizing import edge_padded

_BINOMIAL_4 = (1 / 8, 3 / 8, 3 / 8, 1 / 8)
_BINOMIAL_5 = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)
_HALFWAY = (1 / 32, -5 / 32, 20 / 32, 20 / 32, -5 / 32, 1 / 32)  # H.264's filter, a windowed sinc.


def _separable(planes: Float[Array, "..."], taps: tuple[float, ...], stride: int = 1) -> Float[Array, "..."]:
    """Filter axes 1 and 2."""
    margin = (len(taps) - 1) // 2
    for axis in (1, 2):
        size = planes.shape[axis]
        widths = [(margin, margin) if index == axis else (0, 0) for index in (1, 2)]
        # Without the barrier, XLA recomputes each earlier pass for every tap of this one.
        padded = jax.lax.optimization_barrier(edge_padded(planes, *widths))
        terms = [
            weight * jax.lax.slice_in_dim(padded, start, start + size - stride + 1, stride, axis)
            for start, weight in enumerate(taps)
        ]
        planes = sum(terms[1:], terms[0])
    return planes


@accelerated(kernel=kernels.halve, gradient=kernels.halve_gradient)
def halve(image: Map) -> Resampled:
    """Half the size, smoothed against aliasing. Each new pixel lies at the centre of its four old ones."""
    return _separable(image, _BINOMIAL_4, stride=2)


@accelerated(kernel=kernels.smooth, gradient=kernels.smooth_gradient)
def smooth(image: Map) -> Map:
    """A Gaussian blur of one pixel's deviation."""
    return _separable(image, _BINOMIAL_5)


@accelerated(kernel=kernels.with_half_pixels)
def with_half_pixels(plane: Float[Array, "batch height width 1"]) -> Float[Array, "batch 2*height 2*width 1"]:
    """Pixel (x, y) goes to (2x, 2y), and those between are interpolated."""
    for axis in (1, 2):
        size = plane.shape[axis]
        padded = edge_padded(plane, *((2, 3) if index == axis else (0, 0) for index in (1, 2)))
        terms = [weight * jax.lax.slice_in_dim(padded, i, i + size, axis=axis) for i, weight in enumerate(_HALFWAY)]
        both = jnp.stack([plane, sum(terms[1:], terms[0])], axis + 1)
        plane = jax.lax.optimization_barrier(both.reshape(*plane.shape[:axis], 2 * size, *plane.shape[axis + 1 :]))
    return plane


def gradients(image: Map) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Central differences along x and along y."""
    padded = jax.lax.optimization_barrier(edge_padded(image, (1, 1), (1, 1)))
    return (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]) / 2, (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]) / 2


@accelerated(kernel=kernels.high_pass)
def high_pass(flow: Flow) -> Flow:
    """How a flow differs from its surroundings, compressed so that faint and huge edges both show."""
    return compress(flow - smooth(flow), 4.0)


@accelerated(kernel=kernels.local_contrast)
def local_contrast(image: Map) -> Float[Array, "batch height width 1"]:
    """Fine grey detail divided by its local strength, which lifts faint texture and cancels lighting.

    For images of about unit deviation; the constant keeps sensor noise from being lifted all the way.
    """
    grey = jnp.asarray(sum(jnp.split(image, image.shape[-1], axis=-1))) / image.shape[-1]
    detail = grey - smooth(grey)
    return detail / (smooth(jnp.abs(detail)) + 0.02)
