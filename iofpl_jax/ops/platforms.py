"""Giving each kind of device the form of an operator that suits it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from iofpl_jax.ops import native
from iofpl_jax.ops.native import fused

Output = TypeVar("Output")


def by_platform(*arrays: Any, cpu: Callable[..., Output], accelerator: Callable[..., Output]) -> Output:
    """Both forms are traced, and the platform that the program is compiled for keeps one.

    `jax.default_backend()` could not decide this: a function may be placed on, or exported for, another platform.
    """
    if fused.is_fusing():  # The platform is known then.
        return cpu(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def with_kernel(*arrays: Any, on_cpu: Callable[..., Output], plain: Callable[..., Output]) -> Output:
    """Offers a native kernel for float32 arrays, if the kernels are in use."""
    if native.in_use() and arrays[0].dtype == jnp.float32:
        return by_platform(*arrays, cpu=on_cpu, accelerator=plain)
    return plain(*arrays)
