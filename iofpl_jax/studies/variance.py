"""The variance of the parameters' gradient over batches (supplement, section A.1)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from iofpl_jax.errors import InputError
from iofpl_jax.studies.gradients import Loss, Scalar, loss_and_gradient


class _Moments(NamedTuple):
    origin: Any  # The first gradient. A running mean near zero keeps its precision in float32.
    mean: Any
    squares: Any


def gradient_variance(loss: Loss, params: Any, batches: Iterable[Any]) -> Any:
    """For each parameter, the variance of its gradient over `batches`, by Welford's method.

    As in `numpy.var`, the divisor is the number of batches. Memory does not grow with that number.

    Args:
        loss: from (parameters, a batch) to a number.
        params: any pytree.
        batches: any pytrees.

    Returns:
        A tree like `params`.

    >>> gradient_variance(lambda weight, x: weight * x, 0.0, [1.0, 2.0, 3.0, 4.0]).item()
    1.25
    """
    moments, count = None, 0
    for count, batch in enumerate(batches, 1):
        gradient = optax.tree.cast(loss_and_gradient(loss, params, batch)[1], jnp.float32)
        zeros = optax.tree.zeros_like(gradient) if moments is None else None
        # Waiting keeps a fast host from queueing one gradient for every batch.
        moments = jax.block_until_ready(_add(moments or _Moments(gradient, zeros, zeros), gradient, count))
    if moments is None or count < 2:
        raise InputError(f"A variance needs at least two batches, but got {count}.")
    return optax.tree.scale(1 / count, moments.squares)


@jax.jit
def _add(moments: _Moments, gradient: Any, count: int) -> _Moments:
    value = optax.tree.sub(gradient, moments.origin)
    before = optax.tree.sub(value, moments.mean)
    mean = optax.tree.add_scale(moments.mean, 1 / count, before)
    squares = optax.tree.add(moments.squares, optax.tree.mul(before, optax.tree.sub(value, mean)))
    return _Moments(moments.origin, mean, squares)


@jax.jit
def mean_variance(variances: Any) -> Scalar:
    """The paper's σ²: the mean over every single parameter.

    Args:
        variances: as from `gradient_variance`, or one module's subtree of it.

    >>> mean_variance({"kernel": jnp.ones(3), "bias": jnp.array([5.0])}).item()
    2.0
    """
    return optax.tree.sum(variances) / optax.tree.size(variances)
