"""Loads the C++ kernels for CPUs, if the package was built with them, and says whether to use them."""

import contextlib
import ctypes
import functools
import os
import warnings
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

from iofpl_jax.errors import InputError

# True, False, or None for wherever they can run. `jit` traces anew when it changes.
_wanted = jax.make_user_context(False if os.environ.get("IOFPL_NATIVE") == "0" else None)


def _library_path() -> Path | None:
    candidates = (Path(__file__).with_name(f"_kernels{suffix}") for suffix in EXTENSION_SUFFIXES)
    return next((path for path in candidates if path.exists()), None)


def kernel_names() -> list[str]:
    names = ctypes.CDLL(str(_library_path())).iofpl_names
    names.restype = ctypes.c_char_p
    return names().decode().split()


@functools.cache
def _instruction_set() -> str | None:
    """Register the kernels. Returns the instruction set that they chose, or None if they cannot run."""
    path = _library_path()
    if path is None:
        return None
    try:
        library = ctypes.CDLL(str(path))
        jax.devices("cpu")  # With the backend running, a refused handler raises here instead of at start-up.
        for target in (f"iofpl_{name}" for name in kernel_names()):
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
    """Whether operators that are traced now get their kernels. Beside an accelerator, that would only cost time."""
    if _wanted.value is not None:
        return _wanted.value
    return jax.default_backend() == "cpu" and _instruction_set() is not None


def cuda_in_use() -> bool:
    """The same for the Pallas kernels. They need Ampere or later, and Pallas's Triton backend, which JAX may drop."""
    capability = str(getattr(jax.devices()[0], "compute_capability", ""))  # AMD's is a name.
    suits = _wanted.value is None and capability[:1].isdigit() and float(capability) >= 8
    return suits and find_spec("jax.experimental.pallas.triton") is not None


@contextlib.contextmanager
def required() -> Iterator[None]:
    """Use the kernels whatever else is set, or fail with the remedy."""
    if _instruction_set() is None:
        raise InputError(
            "The native CPU kernels are not available. Reinstall iofpl-jax with a C++ compiler present, "
            "or use implementation='auto'."
        )
    with _wanted(True):
        yield


def describe() -> str:
    """Which operators are in use, for a run's log."""
    if cuda_in_use():
        return "a Pallas kernel, and cuDNN"
    return f"native CPU kernels ({_instruction_set()})" if in_use() else "pure JAX (xla)"


@contextlib.contextmanager
def pure_jax() -> Iterator[None]:
    """Trace functions without the CPU's or the GPU's kernels.

    No transformation needs this. It is for comparing, and for tools that read a jaxpr and know only JAX's own
    primitives. `IOFPL_NATIVE=0` in the environment does the same for a whole process.

    >>> with pure_jax():
    ...     program = jax.make_jaxpr(iofpl_jax.ops.warp)(np.zeros((4, 6, 3)), np.zeros((4, 6, 2)))
    >>> "gather" in str(program)
    True
    """
    with _wanted(False):
        yield


def call(name: str, shapes: list[tuple[int, ...]], *arrays: jax.Array, **attributes: int | float) -> list[jax.Array]:
    """Run a kernel on float32 arrays, for float32 results of the given shapes."""
    results = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    function = jax.ffi.ffi_call(f"iofpl_{name}", results, vmap_method="sequential")
    typed = {key: (np.float32 if isinstance(value, float) else np.int64)(value) for key, value in attributes.items()}
    return list(function(*arrays, **typed))
