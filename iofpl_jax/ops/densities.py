"""HD³'s match densities: distributions over the offsets of a search window.

A window has (2r+1)² offsets with the vertical one outermost, or 2r+1 for stereo.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.errors import InputError
from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import widened
from iofpl_jax.ops.native import kernels

Density = Float[Array, "*pixels offsets"]
Offsets = Float[np.ndarray, "offsets components"]


def window_offsets(radius: int, components: int = 2) -> Offsets:
    """The (x, y) of every channel of a cost volume or density; x alone for stereo."""
    steps = np.arange(-radius, radius + 1, dtype=np.float32)
    return np.stack(np.meshgrid(*[steps] * components), axis=-1).reshape(-1, components)


def _unnormalised(logits: Float[Array, "*pixels offsets"]) -> Float[Array, "*pixels offsets"]:
    logits = widened(logits)
    return jnp.exp(logits - jax.lax.stop_gradient(logits.max(-1, keepdims=True)))


def _components(logits: Density, radius: int) -> int:
    side, count = 2 * radius + 1, logits.shape[-1]
    if radius < 1:
        raise InputError(f"A density needs a radius of at least 1, but got {radius}.")
    if count not in (side, side**2):
        raise InputError(
            f"A radius of {radius} needs logits (..., {side**2}), or (..., {side}) for stereo, but got {logits.shape}."
        )
    return 1 if count == side else 2


def heaviest_by_shifts(probabilities: Density, radius: int) -> Density:
    offsets, side = window_offsets(radius, _components(probabilities, radius)), 2 * radius + 1
    steps = (1, side)[: offsets.shape[1]]
    masses = probabilities
    for step in steps:
        masses = masses[..., :-step] + masses[..., step:]
    is_corner = (offsets < offsets.max()).all(-1)[: masses.shape[-1]]
    past_corner = np.arange(len(offsets)) - jnp.where(is_corner, masses, -1).argmax(-1, keepdims=True)
    members = map(sum, itertools.product(*((0, step) for step in steps)))
    return jax.tree.reduce(jnp.logical_or, [past_corner == member for member in members]).astype(masses.dtype)


@accelerated(accelerator=heaviest_by_shifts)
def heaviest_window(probabilities: Density, radius: int) -> Density:
    """One inside the heaviest 2×2 window. A CPU multiplies matrices far faster than it adds up short slices."""
    offsets = window_offsets(radius, _components(probabilities, radius))
    corners = offsets[(offsets < offsets.max()).all(-1)]
    members = (np.abs(offsets - corners[:, None] - 0.5) < 1).all(-1).astype(np.float32)
    masses = jnp.matmul(probabilities, members.T, precision="highest")
    # This is `argmax`, as two plain reductions, which XLA vectorises on a CPU.
    heaviest = jnp.where(masses == masses.max(-1, keepdims=True), np.arange(len(corners), dtype=np.float32), np.inf)
    return jnp.asarray(members, probabilities.dtype)[heaviest.min(-1).astype(jnp.int32)]


def _best_window(logits: Density, radius: int) -> Density:
    """The unnormalised probabilities inside the heaviest window, and zero elsewhere."""
    probabilities = _unnormalised(logits)
    return probabilities * heaviest_window(jax.lax.stop_gradient(probabilities), radius)


def _mean_offset_by_sums(logits: Density, radius: int) -> Float[Array, "*pixels components"]:
    window, offsets = _best_window(logits, radius), window_offsets(radius, _components(logits, radius))
    return jnp.stack([(window * column).sum(-1) for column in offsets.T], axis=-1) / window.sum(-1, keepdims=True)


@accelerated(kernel=kernels.density_to_vector, gradient=kernels.density_gradient, accelerator=_mean_offset_by_sums)
@partial(jax.jit, static_argnames="radius")
def _mean_offset(logits: Density, radius: int) -> Float[Array, "*pixels components"]:
    weights = np.insert(window_offsets(radius, _components(logits, radius)), 0, 1, axis=1)
    sums = jnp.matmul(_best_window(logits, radius), weights, precision="highest")
    return sums[..., 1:] / sums[..., :1]


def density_to_vector(logits: Float[Array, "*pixels offsets"], *, radius: int) -> Float[Array, "*pixels components"]:
    """D2V: the mean offset within the 2×2 window that holds the most probability.

    Args:
        logits: (..., offsets), in the order of `cost_volume`. The result is (..., 2), or u alone for stereo.
        radius: the search window spans ±radius pixels.

    >>> logits = jnp.log(jnp.array([0.2, 0.2, 0.6]))  # A stereo window: offsets -1, 0 and 1.
    >>> density_to_vector(logits, radius=1).round(2).tolist()
    [0.75]
    """
    components = _components(logits, radius)
    maps = logits if logits.ndim == 4 else logits.reshape(1, -1, 1, logits.shape[-1])
    return _mean_offset(maps, radius).reshape(*logits.shape[:-1], components)


def confidence(logits: Float[Array, "*pixels offsets"], *, radius: int) -> Float[Array, "*pixels"]:
    """The probability held by the window that `density_to_vector` chooses.

    Args:
        logits: (..., offsets), in the order of `cost_volume`. The result is (...).
        radius: the search window spans ±radius pixels.

    >>> round(confidence(jnp.log(jnp.array([0.2, 0.2, 0.6])), radius=1).item(), 2)
    0.8
    """
    return _best_window(logits, radius).sum(-1) / _unnormalised(logits).sum(-1)


def vector_to_density(vectors: Float[Array, "*pixels components"], *, radius: int) -> Float[Array, "*pixels offsets"]:
    """V2D: clamp each vector to ±radius and spread unit mass bilinearly over its neighbouring offsets.

    Args:
        vectors: (..., 2), or u alone for stereo. The result is (..., offsets), in the order of `cost_volume`.
        radius: the search window spans ±radius pixels.

    >>> vector_to_density(jnp.array([0.75]), radius=1).tolist()
    [0.0, 0.25, 0.75]
    """
    clamped = jnp.clip(vectors, -radius, radius)
    density = jnp.ones(())
    for axis, steps in enumerate(window_offsets(radius, vectors.shape[-1]).T):
        density *= jnp.maximum(1 - jnp.abs(clamped[..., axis, None] - steps), 0)
    return density
