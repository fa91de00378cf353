"""Giving each kind of device the form of an operator that suits it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from iofpl_jax.ops.native import fused

Output = TypeVar("Output")


def by_platform(*arrays: Any, cpu: Callable[..., Output], accelerator: Callable[..., Output]) -> Output:
    """Both forms are traced, and the platform that the program is compiled for keeps one.

    `jax.default_backend()` could not decide this: a function may be placed on, or exported for, another platform.
    """
    if fused.is_fusing():  # The platform is known then.
        return cpu(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)
