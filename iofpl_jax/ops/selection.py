"""Order statistics."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from iofpl_jax.ops.acceleration import accelerated


def kth_by_sorting(values: Float[Array, "rows count"], k: Int[Array, "rows 1"]) -> Float[Array, "rows 1"]:
    return jnp.take_along_axis(jnp.sort(values, stable=False), values.shape[-1] - k, axis=-1)


@accelerated(accelerator=kth_by_sorting)
@jax.jit
def kth_largest(values: Float[Array, "rows count"], k: Int[Array, "rows 1"]) -> Float[Array, "rows 1"]:
    """Of each row, counting from one. XLA sorts slowly on a CPU, so the result is found bit by bit, by counting."""
    bits = 8 * values.dtype.itemsize
    unsigned = np.dtype(f"uint{bits}").type
    sign = unsigned(1 << (bits - 1))
    raw = jax.lax.bitcast_convert_type(values, unsigned)
    keys = jnp.where(raw < sign, raw | sign, ~raw)  # They are in the order of the values.

    def with_next_bit(found: Array, bit: Array) -> tuple[Array, None]:
        reached = (keys >= found | bit).sum(-1, dtype=np.int32, keepdims=True)
        return jnp.where(reached >= k, found | bit, found), None

    found, _ = jax.lax.scan(with_next_bit, jnp.zeros_like(keys[:, :1]), sign >> np.arange(bits, dtype=unsigned))
    return jax.lax.bitcast_convert_type(jnp.where(found < sign, ~found, found ^ sign), values.dtype)
