"""What the measurements share. A loss is compiled once, so pass the same function object each time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from iofpl_jax.training import optimizers

Scalar = Float[Array, ""]
Loss = Callable[[Any, Any], Scalar]
"""From (parameters, batch) to one number."""


@partial(jax.jit, static_argnums=0)
def loss_and_gradient(loss: Loss, params: Any, batch: Any) -> tuple[Scalar, Any]:
    return jax.value_and_grad(loss)(params, batch)


@partial(jax.jit, static_argnums=0)
def descend(optimizer: optax.GradientTransformation, params: Any, state: Any, gradient: Any) -> tuple[Any, Any]:
    """The next parameters and optimiser state. As in training, a gradient that is not finite changes nothing."""
    return optimizers.descend(optimizer, params, state, gradient, jnp.isfinite(optax.tree.norm(gradient)))


@jax.jit
def correlation(first: Any, second: Any) -> Scalar:
    """⟨a, b⟩ / (‖a‖ ‖b‖) over all leaves, or zero if either vanishes. It is positive where −b descends on a."""
    return optax.tree.vdot(_unit(first), _unit(second))


def _unit(tree: Any) -> Any:
    # The squares of a faint gradient would underflow, so the largest entry is brought to one first.
    for order in ("inf", 2):
        norm = optax.tree.norm(tree, order)
        tree = optax.tree.scale(1 / jnp.where(norm > 0, norm, 1), tree)
    return tree
