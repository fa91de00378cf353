"""The gradient's variance from one example to the next, and the batch size at which it equals the signal."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from iofpl_jax.errors import InputError
from iofpl_jax.studies.gradients import Loss, Scalar


class GradientNoise(NamedTuple):
    """What `gradient_noise` finds.

    >>> variance, scale = gradient_noise(lambda weight, x: weight * x, 0.0, [jnp.array([1.0, 3.0])])
    >>> variance.item()
    2.0
    """

    variance: Any
    """For each parameter, the unbiased variance of its gradient over the examples."""
    scale: Scalar
    """The simple noise scale of McCandlish et al. (2018), tr Σ / ‖G‖², in examples."""


def gradient_noise(loss: Loss, params: Any, batches: Iterable[Any]) -> GradientNoise:
    """Measures each example's gradient with `vmap`, a batch at a time.

    Both tr Σ and ‖G‖² are estimated without bias. Where the examples are too few to tell G from zero, the scale is
    infinite. A batch much larger than the scale gains little.

    Args:
        loss: from (parameters, one example) to a number.
        params: any pytree.
        batches: pytrees of arrays, with the examples along their first axis.

    >>> found = gradient_noise(lambda weight, x: weight * x, 0.0, [jnp.array([1.0, 2.0]), jnp.array([3.0])])
    >>> found.variance.item(), round(found.scale.item(), 4)  # 1 / (2² − 1/3)
    (1.0, 0.2727)
    """
    count, mean, squares = 0, optax.tree.zeros_like(params), optax.tree.zeros_like(params)
    for batch in batches:
        mean, squares = jax.block_until_ready(_add(loss, params, batch, count, mean, squares))
        count += len(jax.tree.leaves(batch)[0])
    if count < 2:
        raise InputError(f"A variance needs at least two examples, but got {count}.")
    return _noise(count, mean, squares)


@partial(jax.jit, static_argnums=0)
def _add(loss: Loss, params: Any, batch: Any, count: int, mean: Any, squares: Any) -> tuple[Any, Any]:
    """Chan's update of the mean, and of the squares about it."""
    gradients, size = jax.vmap(jax.grad(loss), (None, 0))(params, batch), len(jax.tree.leaves(batch)[0])
    step = jax.tree.map(lambda each, old: each.mean(0) - old, gradients, mean)
    added = jax.tree.map(lambda each, gap: size * (each.var(0) + count / (count + size) * gap**2), gradients, step)
    return optax.tree.add_scale(mean, size / (count + size), step), optax.tree.add(squares, added)


@jax.jit
def _noise(count: int, mean: Any, squares: Any) -> GradientNoise:
    variance = optax.tree.scale(1 / (count - 1), squares)
    noise = optax.tree.sum(variance)
    signal = optax.tree.norm(mean, squared=True) - noise / count
    return GradientNoise(variance, jnp.where(signal <= 0, jnp.inf, noise / signal))
