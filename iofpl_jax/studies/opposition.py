"""Whether the finer levels pull a level's output the same way as its own loss does (section 3.3)."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.errors import InputError
from iofpl_jax.studies.gradients import correlation

LevelLosses = Callable[[Any, Any, list[Array]], Float[Array, "levels"]]
"""From (parameters, batch, probes) to each level's loss, coarsest first. It adds a probe to each level's output."""


@partial(jax.jit, static_argnums=0)
def partial_gradients(
    level_losses: LevelLosses, params: Any, batch: Any, probes: list[Array]
) -> tuple[list[Array], list[Array]]:
    """At each level's output: the gradient of its own loss, and that of all finer levels' losses.

    Args:
        level_losses: from (parameters, a batch, probes) to each level's loss, coarsest first.
        params, batch: any pytrees.
        probes: zeros in the shapes of the levels' outputs, to which `level_losses` adds them.

    >>> def level_losses(coarse, targets, probes):
    ...     coarse += probes[0]
    ...     return (jnp.stack([coarse, coarse + probes[1]]) - targets) ** 2
    >>> own, arriving = partial_gradients(level_losses, 0.0, jnp.array([1.0, -1.0]), [0.0, 0.0])
    >>> own[0].item(), arriving[0].item()
    (-2.0, 2.0)
    """
    losses, pull_back = jax.vjp(partial(level_losses, params, batch), probes)
    (by_loss,) = jax.lax.map(pull_back, jnp.eye(len(losses), dtype=losses.dtype))
    own = [gradients[level] for level, gradients in enumerate(by_loss)]
    return own, [gradients[level + 1 :].sum(0) for level, gradients in enumerate(by_loss)]


def opposing_gradients(
    level_losses: LevelLosses, params: Any, batches: Iterable[Any], probes: list[Array]
) -> Float[Array, "batches levels-1"]:
    """The normalised cross-correlation of the two `partial_gradients`, for each level but the finest.

    It is negative where they oppose each other, and zero where no gradient arrives.

    Args:
        level_losses, params, probes: as for `partial_gradients`.
        batches: any pytrees. The result is (batches, levels − 1).

    >>> def level_losses(coarse, targets, probes):
    ...     coarse += probes[0]
    ...     return (jnp.stack([coarse, coarse + probes[1]]) - targets) ** 2
    >>> opposing_gradients(level_losses, 0.0, [jnp.array([1.0, -1.0])], [0.0, 0.0]).tolist()
    [[-1.0]]
    """
    rows = []
    for batch in batches:
        own, arriving = partial_gradients(level_losses, params, batch, probes)
        rows.append(jax.block_until_ready(list(map(correlation, own[:-1], arriving[:-1]))))
    if not rows:
        raise InputError("A correlation needs at least one batch.")
    return jnp.array(rows)
