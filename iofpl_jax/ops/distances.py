"""How two feature vectors are compared. Both distances are means over the last axis."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Distance = Literal["sad", "correlation"]


@jax.custom_jvp
def absolute(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Unlike `jnp.abs`, this has zero slope at zero, so a perfect match is left alone."""
    return jnp.abs(x)


absolute.defjvps(lambda tangent, _, x: tangent * jnp.sign(x))


def _sad(first: Float[Array, "..."], second: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.mean(absolute(first - second), axis=-1)


def _correlation(first: Float[Array, "..."], second: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.mean(first * second, axis=-1)


DISTANCES: dict[str, Callable[[Array, Array], Array]] = {"sad": _sad, "correlation": _correlation}
