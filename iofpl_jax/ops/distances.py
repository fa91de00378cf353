"""How two feature vectors are compared. Both distances are means over the last axis, in float32."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

Distance = Literal["sad", "correlation"]


def _sad(first: Float[Array, "..."], second: Float[Array, "..."]) -> Float[Array, "..."]:
    difference = first - second
    # Unlike `abs`, this has zero slope at a perfect match.
    return jnp.mean(difference * jnp.sign(difference), axis=-1, dtype=jnp.float32)


def _correlation(first: Float[Array, "..."], second: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.mean(first * second, axis=-1, dtype=jnp.float32)


DISTANCES: dict[str, Callable[[Array, Array], Array]] = {"sad": _sad, "correlation": _correlation}
