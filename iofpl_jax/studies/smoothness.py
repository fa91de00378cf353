"""Effective β-smoothness along the optimisation path (supplement, section A.2)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from iofpl_jax.errors import InputError
from iofpl_jax.studies.gradients import Loss, Scalar, correlation, descend, loss_and_gradient


class Smoothness(NamedTuple):
    """What `effective_smoothness` finds: one value for each step. A β is NaN where the parameters did not move.

    >>> found = effective_smoothness(lambda x, _: x**2, 1.0, [0], optax.sgd(0.25), variant=lambda x, _: 2 * x**2)
    >>> found.beta.item(), found.variant_beta.item()
    (2.0, 4.0)
    """

    beta: Float[Array, "steps"]
    variant_beta: Float[Array, "steps"] | None = None
    correlation: Float[Array, "steps"] | None = None
    """Between the gradients of the loss and of the variant, before the step."""


def effective_smoothness(
    loss: Loss,
    params: Any,
    batches: Iterable[Any],
    optimizer: optax.GradientTransformation,
    *,
    optimizer_state: Any = None,
    variant: Loss | None = None,
) -> Smoothness:
    """β = ‖∇f(ξ, Θ₁) − ∇f(ξ, Θ₂)‖ / ‖Θ₁ − Θ₂‖, where `optimizer` steps from Θ₁ to Θ₂ on each batch ξ in turn.

    The path follows `loss`. A `variant` is measured on the same parameters and batches.

    Args:
        loss: from (parameters, a batch) to a number.
        params: any pytree.
        batches: any pytrees.
        optimizer: takes the steps.
        optimizer_state: to go on from; by default a fresh one.
        variant: another loss.

    >>> effective_smoothness(lambda x, curvature: curvature * x**2 / 2, 1.0, [2.0, 0.5], optax.sgd(0.25)).beta.tolist()
    [2.0, 0.5]
    """
    losses = [loss] if variant is None else [loss, variant]
    state = optimizer.init(params) if optimizer_state is None else optimizer_state
    steps = []
    for batch in batches:
        before = [loss_and_gradient(function, params, batch)[1] for function in losses]
        moved, state = descend(optimizer, params, state, before[0])
        values = [
            _distance(gradient, loss_and_gradient(function, moved, batch)[1]) / _distance(params, moved)
            for function, gradient in zip(losses, before, strict=True)
        ]
        steps.append(jax.block_until_ready(values if variant is None else [*values, correlation(*before)]))
        params = moved
    if not steps:
        raise InputError("Smoothness needs at least one batch.")
    return Smoothness(*jnp.array(steps).T)


@jax.jit
def _distance(first: Any, second: Any) -> Scalar:
    return optax.tree.norm(optax.tree.sub(first, second))
