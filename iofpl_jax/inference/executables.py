"""Compiled programs that outlive the process. Unlike with JAX's own cache, finding one needs no tracing."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax
import jax
import jaxlib
from jax.experimental import serialize_executable

from iofpl_jax.folders import cache_folder
from iofpl_jax.io import cache

_PACKAGE = Path(__file__).parents[1]


def stored(description: str, compile_as: Callable[[str], jax.stages.Compiled]) -> jax.stages.Compiled:
    """A program for the first local device. `description` must tell it from all others of the same code.

    `compile_as` must give the program the name that it gets.
    """
    device = jax.local_devices()[0]
    key = repr((description, _CODE, _machine(), device.id, device.device_kind, device.client.platform_version))
    if content := cache.read(key):
        with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling replaces it.
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    # A new name misses JAX's own cache. A program from there can be serialised again, but will then not run.
    executable = compile_as(f"stage_{uuid.uuid4().hex}" if cache_folder() else "stage")
    # After an edit, what this process runs may be neither the old code nor the new.
    if _code() == _CODE:
        with contextlib.suppress(ValueError, NotImplementedError, RuntimeError):  # Not every backend can serialise.
            cache.write(key, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _code() -> str:
    """The version would not do: people edit their checkouts."""
    digest = hashlib.sha256(f"{jax.__version__} {jaxlib.__version__} {flax.__version__}".encode())
    for path in sorted(
        path for name in ("ops", "models", "small", "inference") for path in (_PACKAGE / name).rglob("*.py")
    ):
        with contextlib.suppress(OSError):  # An editor's lock file may be a link to nothing.
            digest.update(path.read_bytes())
    return digest.hexdigest()


_CODE = _code()


@functools.cache
def _machine() -> Any:
    """Hosts with unlike processors may share a home folder."""
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in first if line.startswith(("model name", "flags", "Features"))] or processor
    return platform.machine(), processor, os.environ.get("XLA_FLAGS")
