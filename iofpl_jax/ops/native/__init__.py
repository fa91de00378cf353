"""Loads the C++ kernels for CPUs, if the package was built with them, and says whether to use them."""

import contextlib
import ctypes
import functools
import os
import warnings
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import jax
import numpy as np

from iofpl_jax.errors import InputError

_KERNELS = """
    costs cost_gradients convolve kernel_gradient layer activate add_scaled unit_length centre join interleave halve
    relief local_contrast average_pool density_to_vector convex_upsample relative_cues alignment_cues
    convex_gradients fit_to_peers peer_gradients offer_evidence take_offers smooth with_half_pixels
    compress search_patches advise_huge_pages
"""
_allowed = jax.make_user_context(os.environ.get("IOFPL_NATIVE") != "0")  # `jit` traces anew when it changes.


def _library_path() -> Path | None:
    candidates = (Path(__file__).with_name(f"_kernels{suffix}") for suffix in EXTENSION_SUFFIXES)
    return next((path for path in candidates if path.exists()), None)


@functools.cache
def _instruction_set() -> str | None:
    """Register the kernels. Returns the instruction set that they chose, or None if they cannot run."""
    path = _library_path()
    if path is None:
        return None
    try:
        library = ctypes.CDLL(str(path))
        jax.devices("cpu")  # With the backend running, a refused handler raises here instead of at start-up.
        for target in (f"iofpl_{name}" for name in _KERNELS.split()):
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(library, target)), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        warnings.warn(
            f"The CPU kernels do not load under JAX {jax.__version__}, so the slower pure-JAX forms are used. "
            f"Reinstall iofpl-jax to rebuild them. ({error})",
            stacklevel=2,
        )
        return None
    return {16: "AVX-512", 8: "AVX2", 4: "128-bit vectors"}[library.iofpl_lanes()]


def in_use() -> bool:
    """Whether code that is traced now should offer the kernels to `by_platform`.

    Not beside an accelerator: merely tracing them would deny its programs their second derivatives.
    """
    return _allowed.value and jax.default_backend() == "cpu" and _instruction_set() is not None


def require() -> None:
    """Fail, with the remedy, unless the kernels are loaded."""
    if _instruction_set() is None:
        raise InputError(
            "The native CPU kernels are not available. Reinstall iofpl-jax with a C++ compiler present, "
            "or use implementation='auto'."
        )


def describe() -> str:
    """Which operators are in use, for a run's log."""
    return f"native CPU kernels ({_instruction_set()})" if in_use() else "pure JAX (xla)"


@contextlib.contextmanager
def pure_jax() -> Iterator[None]:
    """Trace functions without the CPU kernels.

    The kernels have first-order reverse-mode gradients only, so use this for `jvp`, Hessians and
    `jax.export`. `IOFPL_NATIVE=0` in the environment does the same for a whole process.
    """
    with _allowed(False):
        yield


def call(target: str, shapes: list[tuple[int, ...]], *arrays: jax.Array, **attributes: int | float) -> list[jax.Array]:
    """Run a kernel on float32 arrays, for float32 results of the given shapes."""
    results = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    function = jax.ffi.ffi_call(target, results, vmap_method="sequential")
    typed = {name: (np.float32 if isinstance(value, float) else np.int64)(value) for name, value in attributes.items()}
    return list(function(*arrays, **typed))
