"""Improving Optical Flow on a Pyramid Level (Hofinger et al., ECCV 2020) in JAX and Flax.

>>> iofpl_jax.load()("a.png", "b.png").flow.shape
(32, 48, 2)
"""

import importlib
from typing import TYPE_CHECKING, Any

from iofpl_jax import forks  # noqa: F401 (It must see a fork that comes before any other import.)
from iofpl_jax.errors import InputError

if TYPE_CHECKING:
    from iofpl_jax import io, losses, models, ops, own, small
    from iofpl_jax.inference import load, save

__version__ = "0.4.0"
__all__ = ["InputError", "io", "load", "losses", "models", "ops", "own", "save", "small"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `iofpl --help` and data workers do not pay for JAX.
    if name in ("load", "save"):
        return getattr(importlib.import_module("iofpl_jax.inference"), name)
    if name in __all__:
        return importlib.import_module(f"iofpl_jax.{name}")
    raise AttributeError(f"module 'iofpl_jax' has no attribute {name!r}")
