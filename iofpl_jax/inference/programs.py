"""Running a stage of a prediction in the quickest way that its arguments allow."""

import contextlib
import functools
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import jax

from iofpl_jax.inference import executables, memory
from iofpl_jax.models import ModelConfig
from iofpl_jax.ops import native
from iofpl_jax.ops.native import fused
from iofpl_jax.ops.platforms import by_platform

Output = TypeVar("Output")

_jax_config: Any = jax.config  # Its attributes are made at run time.


class Program(Generic[Output]):
    """As `jit` with a static config, for a function of a config and trees of float32 arrays.

    On a CPU it uses the fused kernels, except for its gradient. Outside a transformation it is kept on disk.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        self._function = function
        self._traceable = jax.jit(self._on_any_platform, static_argnums=0)
        self._executable = functools.lru_cache(maxsize=32)(self._load)

    def __call__(self, config: ModelConfig, *arrays: Any) -> Output:
        leaves, structure = jax.tree.flatten(arrays)
        if not _is_plain_call(leaves):
            return self._traceable(config, *arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        settings = (native.in_use(), _jax_config.jax_default_matmul_precision, _jax_config.jax_enable_x64)
        return self._executable(config, structure, shapes, settings)(*arrays)

    def _load(self, config: ModelConfig, structure: Any, shapes: tuple, settings: tuple) -> jax.stages.Compiled:
        def compile_as(name: str) -> jax.stages.Compiled:
            arrays = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
            function: Any = partial(self._function, config)
            function.__name__ = name
            with fused.fusing() if _can_fuse(config) else contextlib.nullcontext():
                return jax.jit(function).lower(*arrays).compile()

        program = executables.stored(repr((self._function.__name__, config, structure, shapes, settings)), compile_as)
        memory.check_fits(program)
        return program

    def _on_any_platform(self, config: ModelConfig, *arrays: Any) -> Output:
        plain = partial(self._function, config)
        if not _can_fuse(config):
            return plain(*arrays)
        with_kernels = fused.fusing()(lambda *arrays: plain(*arrays))
        either = jax.custom_vjp(lambda *arrays: by_platform(*arrays, cpu=with_kernels, accelerator=plain))
        either.defvjp(partial(jax.vjp, plain), lambda pull_back, cotangent: pull_back(cotangent))
        return either(*arrays)


def _can_fuse(config: ModelConfig) -> bool:
    """XLA's loops for BatchNorm would remain, and could no longer take in their neighbours."""
    return native.in_use() and not config.batch_norm


def _is_plain_call(leaves: list[Any]) -> bool:
    """Whether these are values, and `jit` would simply run on the first device."""
    if _jax_config.jax_default_device or _jax_config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = {jax.local_devices()[0]}
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return all(not isinstance(array, jax.core.Tracer) and array.devices() == first for array in arrays)
