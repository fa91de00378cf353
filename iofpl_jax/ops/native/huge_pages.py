"""XLA maps a CPU program's scratch memory anew for each call, and small pages then cost a quarter of a training step.

Nothing gives access to that memory, but XLA lays later values over those that are dead. So a first call asks for a
large result, which it never touches, and advises the system to use huge pages there.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax.ops import native

_MOST_BYTES = 2**31  # Of address space alone.


def with_huge_pages(array: Array, scratch_bytes: int) -> Array:
    """`array` unchanged. What is computed from it finds about `scratch_bytes` of its memory in huge pages."""
    if not native.in_use():
        return array

    def advised(array: Array) -> Array:
        zero, _ = native.call("iofpl_advise_huge_pages", [(), (min(scratch_bytes, _MOST_BYTES) // 4,)])
        return array + zero.astype(array.dtype)

    return jax.lax.platform_dependent(array, cpu=advised, default=jnp.asarray)
