"""The gradient's variance from one example to the next, and the batch size at which it equals the signal."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from iofpl_jax.errors import InputError
from iofpl_jax.studies.gradients import Loss, Scalar


class GradientNoise(NamedTuple):
    """What `gradient_noise` finds."""

    variance: Any
    """For each parameter, the unbiased variance of its gradient over the examples."""
    scale: Scalar
    """The simple noise scale of McCandlish et al. (2018), tr Σ / ‖G‖², in examples."""


@partial(jax.jit, static_argnums=0)
def gradient_noise(loss: Loss, params: Any, examples: Any) -> GradientNoise:
    """Measures each example's gradient with `vmap`, so memory grows with their number.

    Both tr Σ and ‖G‖² are estimated without bias. Where the examples are too few to tell G from zero, the scale is
    infinite. A batch much larger than the scale gains little.

    Args:
        loss: from (parameters, one example) to a number.
        params: any pytree.
        examples: a pytree of arrays, with two examples or more along their first axis.

    >>> found = gradient_noise(lambda weight, x: weight * x, 0.0, jnp.array([1.0, 2.0, 3.0]))
    >>> found.variance.item(), round(found.scale.item(), 4)  # 1 / (2² − 1/3)
    (1.0, 0.2727)
    """
    if (count := len(jax.tree.leaves(examples)[0])) < 2:
        raise InputError(f"A variance needs at least two examples, but got {count}.")
    gradients = jax.vmap(jax.grad(loss), (None, 0))(params, examples)
    variance = jax.tree.map(lambda each: each.var(0, ddof=1), gradients)
    noise = optax.tree.sum(variance)
    signal = optax.tree.norm(jax.tree.map(lambda each: each.mean(0), gradients), squared=True) - noise / count
    return GradientNoise(variance, jnp.where(signal <= 0, jnp.inf, noise / signal))
