"""Losses for single pixels, unreduced."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax import ops


def density_loss(
    logits: Float[Array, "*pixels offsets"], residual: Float[Array, "*pixels components"], *, radius: int
) -> Float[Array, "*pixels"]:
    """HD³'s loss, KL(V2D(residual) ‖ softmax(logits)). The target carries no gradient.

    Args:
        logits: (..., offsets), over the search window.
        residual: (..., 2), or (..., 1) for stereo: the true flow minus the window's centre.
        radius: the window spans ±radius pixels.

    >>> round(float(density_loss(jnp.zeros(3), jnp.array([1.0]), radius=1)), 4)  # log 3
    1.0986
    """
    residual = jax.lax.stop_gradient(residual)
    target = ops.vector_to_density(residual, radius=radius)
    # The target is a product of two-point distributions, so its entropy takes four logarithms, not a window's.
    entropy = _entropy(jnp.clip(residual, -radius, radius) % 1).sum(-1)
    return jax.nn.logsumexp(logits, axis=-1) - (target * logits).sum(-1) - entropy


def endpoint_error(
    flow: Float[Array, "*pixels components"], truth: Float[Array, "*pixels components"]
) -> Float[Array, "*pixels"]:
    """‖flow − truth‖₂, with a finite gradient where they are equal.

    Args:
        flow, truth: (..., components). The result is (...).

    >>> float(endpoint_error(jnp.array([3.0, 4.0]), jnp.zeros(2)))
    5.0
    """
    squared = sum(jnp.unstack(jnp.square(flow - truth), axis=-1))  # XLA reduces so short an axis slowly on a CPU.
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def upsampled_loss(
    flow: Float[Array, "*pixels components"],
    truth: Float[Array, "*pixels components"],
    quality: Float[Array, "*pixels"] | None = None,
    power: float = 0.0,
) -> Float[Array, "*pixels"]:
    """log(1 + error), so that hopeless pixels do not drown the rest, plus the divergence of `Estimate.quality`.

    A `power` p makes that ((1 + error)ᵖ − 1) / p, which at one is the error itself.
    """
    error = endpoint_error(flow, truth)
    loss = jnp.log(1 + error)  # On a CPU, `log1p` and `softplus` work on one number at a time.
    if power:
        loss = (jnp.exp(power * loss) - 1) / power
    if quality is None:
        return loss
    target = 1 / (1 + jax.lax.stop_gradient(error))
    return loss + softplus(quality) - target * quality - _entropy(target)


def softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    shift = jax.lax.stop_gradient(jnp.maximum(x, 0))
    return shift + jnp.log(jnp.exp(-shift) + jnp.exp(x - shift))


def _entropy(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jax.scipy.special.entr(probability) + jax.scipy.special.entr(1 - probability)
