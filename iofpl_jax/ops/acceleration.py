"""The one way to give an operator kernels, or a form for accelerators."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from iofpl_jax.ops import native
from iofpl_jax.ops.native import primitive
from iofpl_jax.ops.replacements import Function, Operator, replaceable

_ARRAY = object()  # Stands for an array among an operator's arguments.


def accelerated(
    *,
    kernel: Function | None = None,
    gradient: Function | None = None,
    accelerator: Function | None = None,
    cuda: tuple[Function, Function] | None = None,
) -> Callable[[Operator], Operator]:
    """Decorates a plain JAX function, which alone defines the operator and its derivatives of every order.

    It returns an array or a tuple of them. Arguments other than arrays must be hashable.

    Args:
        kernel: takes the same arguments, and computes the same on a CPU, in float32.
        gradient: the kernel's reverse mode. It takes the cotangent, the result, and then the arguments, and returns
            a gradient for each array among those. In a tuple, the cotangent of an unused result is None.
        accelerator: the same function again, written to suit GPUs and TPUs.
        cuda: a kernel and its gradient for NVIDIA GPUs.
    """

    kernels = {"cpu": (kernel, gradient), "cuda": cuda or (None, None)}

    def decorate(definition: Operator) -> Operator:
        signature = inspect.signature(definition)

        @functools.lru_cache(maxsize=256)
        def operation(structure: Any, constants: tuple, platform: str) -> primitive.Operation:
            kernel, gradient = kernels[platform]

            def of_arrays(function: Function) -> Function:
                return functools.partial(_call, function, structure, constants)

            plain = of_arrays(definition)
            if accelerator:
                plain = functools.partial(_by_platform, plain, of_arrays(accelerator))

            def pull_back(inputs: list, outputs: list, cotangents: list) -> list[jax.Array]:
                assert gradient
                return of_arrays(functools.partial(gradient, _packed(cotangents), _packed(outputs)))(*inputs)

            fast = kernel and of_arrays(kernel), gradient and pull_back
            return primitive.Operation(definition.__name__, plain, *fast, platform)

        @functools.wraps(definition)
        def operator(*arguments: Any, **options: Any) -> Any:
            call = signature.bind(*arguments, **options)
            call.apply_defaults()
            leaves, structure = jax.tree.flatten((call.args, call.kwargs))
            arrays = [jax.numpy.asarray(leaf) for leaf in leaves if _is_array(leaf)]
            platform = "cuda" if cuda and native.cuda_in_use() else "cpu"
            chosen = operation(structure, tuple(_ARRAY if _is_array(leaf) else leaf for leaf in leaves), platform)
            if chosen.kernel and (platform == "cuda" or native.in_use()) and all(map(_suits_kernels, arrays)):
                return _packed(primitive.bind(chosen, *arrays))
            return _packed(chosen.definition(*arrays))

        return replaceable(cast(Operator, operator))

    return decorate


def _by_platform(cpu: Function, accelerator: Function, *arrays: jax.Array) -> list[jax.Array]:
    """Both are traced, and the platform that the program is compiled for keeps one. It need not be the default one."""
    return jax.lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray)


def _suits_kernels(array: jax.Array) -> bool:
    """They take float32 arrays of known sizes, and know nothing of sharding."""
    kind = jax.typeof(array)
    is_sized = kind.ndim <= 4 and all(isinstance(size, int) and size > 0 for size in kind.shape)
    return kind.dtype == np.float32 and is_sized and not any(kind.sharding.spec) and not kind.manual_axis_type.varying


def _call(function: Function, structure: Any, constants: tuple, *arrays: jax.Array) -> list[jax.Array]:
    remaining = iter(arrays)
    arguments, options = structure.unflatten(next(remaining) if leaf is _ARRAY else leaf for leaf in constants)
    return jax.tree.leaves(function(*arguments, **options))


def _packed(results: list) -> Any:
    return results[0] if len(results) == 1 else tuple(results)
