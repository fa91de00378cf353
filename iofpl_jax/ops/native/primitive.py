"""How kernels enter JAX: as the way in which an operation, or its reverse mode, is lowered for one platform.

Whatever has no kernel unfolds to the operation's definition: forward mode, higher orders, other platforms, and export.
So every transformation works, and a program that needs none of those never traces the definition.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Value = Any  # JAX passes its rules tracers, arrays and NumPy literals.
Function = Callable[..., list[Value]]
Chosen = tuple[bool, ...]  # Which of some arrays are meant.

_cached = functools.lru_cache(maxsize=4096)  # JAX's own caches tell operations apart by their identity.


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """Functions from arrays to lists of arrays. `gradient` takes the lists of inputs, outputs and cotangents."""

    name: str
    definition: Function
    kernel: Any = None
    gradient: Any = None
    platform: str = "cpu"

    def __repr__(self) -> str:
        return self.name


_operation_p, _tangent_p = Primitive("operation"), Primitive("operation_tangent")
_operation_p.multiple_results = _tangent_p.multiple_results = True


def bind(operation: Operation, *inputs: Value) -> list[Value]:
    return _operation_p.bind(*inputs, operation=operation)


# Running and lowering.


@_cached
def _result_types(*inputs: Any, operation: Operation) -> list[Any]:
    results = jax.eval_shape(operation.kernel, *(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs))
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _run(*inputs: Value, operation: Operation) -> list[Value]:
    with jax.disable_jit(False):
        return _jitted(operation, *inputs)


def _lower(context: Any, *inputs: Any, operation: Operation, platform: str | None) -> Any:
    # An exported program must run without this package.
    use_kernel = platform == operation.platform and not context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(operation.kernel if use_kernel else operation.definition)(context, *inputs)


_jitted = jax.jit(bind, static_argnums=0)
_operation_p.def_abstract_eval(_result_types)
_operation_p.def_impl(_run)
for _platform in ("cpu", "cuda", None):
    mlir.register_lowering(_operation_p, partial(_lower, platform=_platform), platform=_platform)


# Derivatives. The tangent is a primitive too, of the inputs, the outputs, and the tangents of the moving inputs.


def _jvp(inputs: Sequence[Value], tangents: Sequence[Any], *, operation: Operation) -> tuple[list, list]:
    outputs, moving = bind(operation, *inputs), _nonzero(tangents)
    return outputs, _tangent_p.bind(*inputs, *outputs, *_some(tangents, moving), operation=operation, moving=moving)


def _tangents(*arrays: Value, operation: Operation, moving: Chosen) -> list[Value]:
    inputs, _, tangents = _split(arrays, moving, sum(moving))
    return jax.jvp(_of_some(operation.definition, inputs, moving), _some(inputs, moving), tangents)[1]


def _tangents_jvp(arrays: Sequence[Value], tangents: Sequence[Any], **parameters: Any) -> tuple[list, list]:
    moving = _nonzero(tangents)
    function = _of_some(partial(_tangents, **parameters), arrays, moving)
    return jax.jvp(function, _some(arrays, moving), _some(tangents, moving))


def _tangents_transpose(cotangents: Sequence[Any], *arrays: Any, operation: Operation, moving: Chosen) -> list:
    (inputs, outputs, _), used = _split(arrays, moving, sum(moving)), _nonzero(cotangents)
    if not any(used):
        return [None] * len(arrays)
    pullback = _pullback(operation, moving, used)
    given = [*map(jnp.asarray, inputs + outputs + _some(cotangents, used))]
    gradients = bind(pullback, *given) if pullback.kernel else pullback.definition(*given)
    return [None] * (len(inputs) + len(outputs)) + gradients


@_cached
def _pullback(operation: Operation, moving: Chosen, used: Chosen) -> Operation:
    """From the inputs, the outputs and the used outputs' cotangents, to the moving inputs' gradients."""

    def definition(*arrays: Value) -> list[Value]:
        inputs, _, cotangents = _split(arrays, moving, sum(used))
        function = _of_some(lambda *inputs: _some(operation.definition(*inputs), used), inputs, moving)
        return [*jax.vjp(function, *_some(inputs, moving))[1](cotangents)]

    def kernel(*arrays: Value) -> list[Value]:
        inputs, outputs, cotangents = _split(arrays, moving, sum(used))
        return _some(operation.gradient(inputs, outputs, _among([None] * len(used), used, cotangents)), moving)

    return Operation(f"{operation}_gradient", definition, operation.gradient and kernel, platform=operation.platform)


def _transpose(cotangents: Sequence[Any], *inputs: Any, operation: Operation) -> list:
    """For `jax.linear_transpose` of an operation that is itself linear."""
    linear = tuple(map(ad.is_undefined_primal, inputs))
    types = (each.aval for each in _some(inputs, linear))
    transposed = jax.linear_transpose(_of_some(operation.definition, inputs, linear), *types)
    return _among([None] * len(inputs), linear, transposed([*map(ad.instantiate_zeros, cotangents)]))


ad.primitive_jvps.update({_operation_p: _jvp, _tangent_p: _tangents_jvp})
ad.primitive_transposes.update({_operation_p: _transpose, _tangent_p: _tangents_transpose})
_tangent_p.def_abstract_eval(lambda *types, operation, moving: _split(types, moving, sum(moving))[1])
_tangent_p.def_impl(_tangents)
mlir.register_lowering(_tangent_p, mlir.lower_fun(_tangents))


# Batching.


@_cached
def _mapped(operation: Operation, axes: tuple[int | None, ...]) -> Operation:
    def gradient(inputs: list, outputs: list, cotangents: list) -> list[Value]:
        gradients = jax.vmap(operation.gradient, ([*axes], 0, 0))(inputs, outputs, cotangents)
        both = zip(gradients, axes, strict=True)
        return [each.sum(0) if axis is None else jnp.moveaxis(each, 0, axis) for each, axis in both]

    definition, kernel = (jax.vmap(function, axes) for function in (operation.definition, operation.kernel))
    return Operation(operation.name, definition, kernel, operation.gradient and gradient, operation.platform)


def _batch(inputs: Sequence[Value], axes: Sequence[int | None], *, operation: Operation) -> tuple[list, list]:
    outputs = bind(_mapped(operation, tuple(axes)), *inputs)
    return outputs, [0] * len(outputs)


def _tangents_batch(arrays: Sequence[Value], axes: Sequence[int | None], **parameters: Any) -> tuple[list, list]:
    outputs = jax.vmap(partial(_tangents, **parameters), tuple(axes))(*arrays)
    return outputs, [0] * len(outputs)


batching.primitive_batchers[_operation_p] = _batch
batching.primitive_batchers[_tangent_p] = _tangents_batch


def _nonzero(tangents: Sequence[Any]) -> Chosen:
    return tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)


def _some(values: Sequence[Any], chosen: Chosen) -> list[Any]:
    return [*itertools.compress(values, chosen)]


def _among(values: Sequence[Any], chosen: Chosen, new: Sequence[Any]) -> list[Any]:
    """`values`, with `new` ones in the chosen places."""
    remaining = iter(new)
    return [next(remaining) if is_chosen else value for value, is_chosen in zip(values, chosen, strict=True)]


def _of_some(function: Function, inputs: Sequence[Any], chosen: Chosen) -> Function:
    return lambda *some: function(*_among(inputs, chosen, some))


def _split(arrays: Sequence[Any], inputs: Chosen, last: int) -> tuple[list, list, list]:
    """The inputs, the outputs, and the `last` ones."""
    return [*arrays[: len(inputs)]], [*arrays[len(inputs) : -last]], [*arrays[-last:]]
