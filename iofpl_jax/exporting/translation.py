"""From a traced JAX function to standard ONNX operators, one primitive at a time.

jax2onnx would do this, but pins an Orbax that is too old to be installed beside this package.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from iofpl_jax.exporting import indexing
from iofpl_jax.exporting.graph import Graph, Size, Tensor, cannot_export

OPSET = 18

_SAME = {
    **{name: name.capitalize() for name in "abs add and asinh ceil cos div erf exp floor log max min mul".split()},  # noqa: SIM905
    **{name: name.capitalize() for name in "neg not or pow sign sin sqrt sub tanh".split()},  # noqa: SIM905
    **{"eq": "Equal", "ge": "GreaterOrEqual", "gt": "Greater", "le": "LessOrEqual", "lt": "Less"},
    "logistic": "Sigmoid",
}
_REDUCTIONS = {"reduce_sum": "ReduceSum", "reduce_max": "ReduceMax", "reduce_min": "ReduceMin"}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_IDLE = ("optimization_barrier", "stop_gradient", "copy", "copy_p", "name")


def translate(graph: Graph, traced: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The outputs of a jaxpr, open or closed."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), map(graph.constant, getattr(traced, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> Tensor:
        is_literal = isinstance(variable, core.Literal)
        return graph.constant(variable.val, variable.aval.dtype) if is_literal else values[variable]

    for equation in jaxpr.eqns:
        results = _primitive(graph, equation, [*map(read, equation.invars)])
        for variable, result in zip(equation.outvars, results if isinstance(results, list) else [results], strict=True):
            name = result if isinstance(result, str) else result.name
            values[variable] = Tensor(name, variable.aval.shape, np.dtype(variable.aval.dtype))
    return [*map(read, jaxpr.outvars)]


def _primitive(graph: Graph, equation: Any, inputs: list[Tensor]) -> Any:
    name, settings = equation.primitive.name, equation.params
    if name in _SAME:
        return _elementwise(graph, _SAME[name], equation.outvars[0].aval, inputs)
    if name in _REDUCTIONS:
        return graph.node(_REDUCTIONS[name], *inputs, graph.sizes(settings["axes"]), keepdims=0, noop_with_empty_axes=1)
    if name in _CALLS:
        return translate(graph, settings.get("jaxpr") or settings["call_jaxpr"], inputs)
    if name == "scan":
        return _scan(graph, equation, inputs)
    if name in _IDLE:
        return inputs
    if name in _RULES:
        return _RULES[name](graph, *inputs, **settings)
    if name in _RULES_BY_RESULT:
        return _RULES_BY_RESULT[name](graph, equation.outvars[0].aval, *inputs, **settings)
    raise cannot_export(f"JAX's operation {name!r}")


def _elementwise(graph: Graph, operator: str, result: Any, inputs: list[Tensor]) -> Tensor | str:
    """ONNX Runtime would spread a scalar over a plane, whose last axis is one long, a value at a time."""
    if result.shape[-1:] != (1,) or all(x.ndim for x in inputs):
        return graph.node(operator, *inputs)
    flat = graph.node(operator, *(graph.reshape(x, x.shape[:-1]) for x in inputs))
    return graph.reshape(Tensor(flat, result.shape[:-1], result.dtype), result.shape)


def _broadcast(
    graph: Graph, x: Tensor, *, shape: Sequence[Size], broadcast_dimensions: Sequence[int], **_: Any
) -> Tensor:
    placed = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return graph.expand(graph.reshape(x, [placed.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(graph: Graph, *, dtype: Any, shape: Sequence[Size], dimension: int, **_: Any) -> Tensor:
    zero, one = graph.constant(0, np.int64), graph.constant(1, np.int64)
    steps = Tensor(graph.node("Range", zero, _size(graph, shape[dimension]), one), (shape[dimension],), zero.dtype)
    return _broadcast(graph, graph.cast(steps, dtype), shape=shape, broadcast_dimensions=[dimension])


def _size(graph: Graph, size: Size) -> Tensor:
    return graph.reshape(Tensor(graph.sizes([size]), (1,), np.dtype(np.int64)), [])


def _select(graph: Graph, which: Tensor, *cases: Tensor) -> Tensor:
    if which.dtype != bool:
        raise cannot_export("a choice among more than two values")
    no, yes = (graph.cast(case, np.int32) if case.dtype == bool else case for case in cases)
    return graph.cast(no._replace(name=graph.node("Where", which, yes, no)), cases[0].dtype)


def _argmax(graph: Graph, result: Any, x: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    found = graph.node("ArgMax", graph.cast(x, np.int32) if x.dtype == bool else x, axis=int(axes[0]), keepdims=0)
    return graph.cast(Tensor(found, result.shape, np.dtype(np.int64)), result.dtype)


def _concatenate(graph: Graph, *parts: Tensor, dimension: int) -> str:
    """Padding by nothing makes empty parts, which runtimes reshape wrongly."""
    return graph.node("Concat", *(part for part in parts if part.shape[dimension] != 0), axis=int(dimension))


def _stack(graph: Graph, result: Any, *parts: Tensor, axis: int) -> str:
    shape = [1 if other == axis else size for other, size in enumerate(result.shape)]
    return graph.node("Concat", *(graph.reshape(part, shape) for part in parts), axis=int(axis))


def _split(graph: Graph, x: Tensor, *, sizes: Sequence[Size], axis: int) -> list[str]:
    return graph.nodes("Split", [x, graph.sizes(sizes)], len(sizes), axis=int(axis))


def _unstack(graph: Graph, x: Tensor, *, axis: int) -> list[str]:
    parts = _split(graph, x, sizes=[1] * x.shape[axis], axis=axis)
    return [graph.node("Squeeze", part, graph.sizes([axis])) for part in parts]


def _reshape(graph: Graph, result: Any, x: Tensor, **settings: Any) -> Tensor:
    return graph.reshape(x, result.shape)


def _dot(graph: Graph, result: Any, a: Tensor, b: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    def matrices(x: Tensor, summed: Sequence[int], batch: Sequence[int], is_left: bool) -> Tensor:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed) if is_left else (batch, summed, free)
        x, shape = graph.transpose(x, [axis for group in groups for axis in group]), x.shape
        return graph.reshape(x, [math.prod(shape[axis] for axis in group) for group in groups])

    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a, b = matrices(a, a_summed, a_batch, True), matrices(b, b_summed, b_batch, False)
    return graph.reshape(Tensor(graph.node("MatMul", a, b), (*a.shape[:2], b.shape[2]), a.dtype), result.shape)


def _convolution(graph: Graph, result: Any, x: Tensor, kernel: Tensor, **settings: Any) -> Tensor:
    x_axes, kernel_axes, result_axes = settings["dimension_numbers"]
    x, kernel = graph.transpose(x, x_axes), graph.transpose(kernel, kernel_axes)
    sides = [(0, 0, 0)] * 2
    for (before, after), dilation in zip(settings["padding"], settings["lhs_dilation"], strict=True):
        sides.append((min(before, 0), min(after, 0), dilation - 1))
    found = graph.node(
        "Conv",
        indexing.pad(graph, x, graph.constant(0, x.dtype), sides),
        kernel,
        strides=settings["window_strides"],
        dilations=settings["rhs_dilation"],
        group=settings["feature_group_count"],
        pads=[max(int(size), 0) for side in zip(*settings["padding"], strict=True) for size in side],
    )
    shape = tuple(result.shape[axis] for axis in result_axes)
    return graph.transpose(Tensor(found, shape, x.dtype), np.argsort(result_axes).tolist())


def _by_platform(
    graph: Graph, _index: Tensor, *inputs: Tensor, branches: Sequence[Any], **settings: Any
) -> list[Tensor]:
    """Of an operator's forms, the one for a CPU."""
    if not (platforms := settings.get("branches_platforms")):
        raise cannot_export("a branch that depends on its data")
    return translate(graph, branches[next(n for n, each in enumerate(platforms) if not each or "cpu" in each)], inputs)


def _scan(graph: Graph, equation: Any, inputs: list[Tensor]) -> list[str]:
    jaxpr, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
    # What is not scanned has the same axes inside. JAX's own record of that changes with its version.
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(equation.outvars, jaxpr.out_avals, strict=True))
    fixed = sum(a.ndim == b.ndim for a, b in zip(inputs, jaxpr.in_avals, strict=True)) - carried
    sequences = [*inputs[fixed + carried :], _iota(graph, dtype=np.int32, shape=[length], dimension=0)]  # It needs one.
    body, state = graph.inner(), inputs[fixed : fixed + carried]
    taken = [x._replace(name=body.new_name()) for x in state]
    taken += [Tensor(body.new_name(), x.shape[1:], x.dtype) for x in sequences]
    given = {body.new_name(): x for x in translate(body, jaxpr, [*inputs[:fixed], *taken[:-1]])}
    directions = {"scan_input_directions": len(sequences), "scan_output_directions": len(given) - carried}
    attributes = {name: [1] * count for name, count in directions.items() if reverse and count}
    loop = body.finish(taken, given, is_body=True)
    return graph.nodes(
        "Scan", [*state, *sequences], len(given), body=loop, num_scan_inputs=len(sequences), **attributes
    )


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "cond": _by_platform,
    "convert_element_type": lambda graph, x, new_dtype, **_: graph.cast(x, new_dtype),
    "dynamic_slice": indexing.dynamic_slice,
    "gather": indexing.gather,
    "integer_pow": lambda graph, x, y: graph.node("Pow", x, graph.constant(y, x.dtype)),
    "iota": _iota,
    "ne": lambda graph, a, b: graph.node("Not", graph.node("Equal", a, b)),
    "pad": indexing.pad,
    "platform_index": lambda graph, **_: graph.constant(0, np.int32),
    "rev": indexing.reverse,
    "rsqrt": lambda graph, x, **_: graph.node("Reciprocal", graph.node("Sqrt", x)),
    "scatter-add": indexing.scatter_add,
    "select_n": _select,
    "slice": indexing.static_slice,
    "split": _split,
    "square": lambda graph, x: graph.node("Mul", x, x),
    "transpose": lambda graph, x, permutation: graph.transpose(x, permutation),
    "unstack": _unstack,
}
_RULES_BY_RESULT: dict[str, Callable[..., Any]] = {
    "argmax": _argmax,
    "conv_general_dilated": _convolution,
    "dim_as_value": lambda graph, result, dim: graph.cast(_size(graph, dim), result.dtype),
    "dot_general": _dot,
    "reshape": _reshape,
    "squeeze": _reshape,
    "stack": _stack,
}
