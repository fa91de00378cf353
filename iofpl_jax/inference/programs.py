"""Running a stage of a prediction in the quickest way that its arguments allow."""

import contextlib
import functools
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import jax

from iofpl_jax.inference import executables, memory
from iofpl_jax.models import ModelConfig
from iofpl_jax.models.config import own_parts
from iofpl_jax.ops import native

Output = TypeVar("Output")

_jax_config: Any = jax.config  # Its attributes are made at run time.
# On a CPU, XLA would start each operation as early as it can, and hold nearly twice the memory.
_LEAN: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_QUICK = {"xla_cpu_use_fusion_emitters": False}  # Compiling takes 0.6 of the time, and the program is as fast.


class Program(Generic[Output]):
    """As `jit` with a static config, for a function of a config and trees of float32 arrays.

    Outside a transformation it is kept on disk.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        self._function = function
        self._traceable = jax.jit(function, static_argnums=0)
        self._executable = functools.lru_cache(maxsize=32)(self._load)

    def __call__(self, config: ModelConfig, *arrays: Any) -> Output:
        leaves, structure = jax.tree.flatten(arrays)
        # Nothing tells when a stored program's own part has changed.
        if own_parts(config) or not _is_plain_call(leaves):
            return self._traceable(config, *arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        settings = (native.describe(), _jax_config.jax_default_matmul_precision, _jax_config.jax_enable_x64)
        return self._executable(config, structure, shapes, settings)(*arrays)

    def _load(self, config: ModelConfig, structure: Any, shapes: tuple, settings: tuple) -> jax.stages.Compiled:
        def compile_as(name: str) -> jax.stages.Compiled:
            arrays = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
            function: Any = partial(self._function, config)
            function.__name__ = name
            return _compile(jax.jit(function).lower(*arrays))

        program = executables.stored(repr((self._function.__name__, config, structure, shapes, settings)), compile_as)
        memory.check_fits(program)
        return program


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    choices = [_LEAN] if native.in_use() else [_LEAN | _QUICK, _LEAN]
    for options in choices if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # A later XLA may not know an option.
            return lowered.compile(options)
    return lowered.compile()


def _is_plain_call(leaves: list[Any]) -> bool:
    """Whether these are values, and `jit` would simply run on the first device."""
    if _jax_config.jax_default_device or _jax_config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    shardings = {leaf.sharding for leaf in leaves if hasattr(leaf, "sharding")}
    return all(sharding.device_set == {jax.local_devices()[0]} for sharding in shardings)
