"""Flax's initialisers, value for value, without compiling a generator for every shape of kernel."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Initializer = Callable[[Array, tuple[int, ...]], Float[Array, "..."]]

_TRUNCATED_DEVIATION = 0.87962566103423978  # Of a standard normal within ±2.
_FEWEST_DRAWS = 2**14


def constant(value: float | np.ndarray) -> Initializer:
    return lambda _key, shape: jax.device_put(np.full(shape, value, np.float32))


def normal(deviation: float) -> Initializer:
    return partial(_drawn, jax.random.normal, np.float32(deviation))


def he_normal(key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    deviation = np.sqrt(np.float32(2 / math.prod(shape[:-1]))) / np.float32(_TRUNCATED_DEVIATION)
    return _drawn(partial(jax.random.truncated_normal, lower=-2, upper=2), deviation, key, shape)


def _drawn(generator: Any, scale: np.float32, key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """A key's first values do not depend on how many are drawn, so a few lengths serve all shapes."""
    size = math.prod(shape)
    if isinstance(key, jax.core.Tracer):
        return scale * generator(key, shape=shape, dtype=jnp.float32)
    length = max(_FEWEST_DRAWS, 4 ** math.ceil(size.bit_length() / 2))
    with jax.ensure_compile_time_eval():
        values = np.asarray(generator(key, shape=(length,), dtype=jnp.float32))
    return jax.device_put(scale * values[:size].reshape(shape))
