"""From a traced JAX function to standard ONNX operators, one primitive at a time.

jax2onnx would do this, but pins an Orbax that is too old to be installed beside this package.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from iofpl_jax.exporting import indexing
from iofpl_jax.exporting.graph import Graph, Size, Tensor, cannot_export, element_type
from iofpl_jax.exporting.operators import INTERLEAVED, PLANAR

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
# The primitives that work in any layout, with their settings that name axes, and those that have a value for each axis.
_ELEMENTWISE = (*_SAME, "integer_pow", "ne", "rsqrt", "select_n", "square", "convert_element_type")
_IN_ANY_LAYOUT = (*_ELEMENTWISE, "concatenate", "pad", "rev", "slice", "split")
_AXES, _BY_AXIS = ("axis", "dimension", "dimensions"), ("padding_config", "start_indices", "limit_indices", "strides")


def translate(graph: Graph, traced: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The outputs of a jaxpr, open or closed."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), map(graph.constant, getattr(traced, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> Tensor:
        is_literal = isinstance(variable, core.Literal)
        return graph.constant(variable.val, variable.aval.dtype) if is_literal else values[variable]

    for equation in jaxpr.eqns:
        results = _equation(graph, equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _equation(graph: Graph, equation: Any, inputs: list[Tensor]) -> list[Tensor]:
    """Maps are computed with their channels first, as ONNX's convolutions take them. The transpositions cancel."""
    name, settings = equation.primitive.name, dict(equation.params)
    results = [Tensor("", each.aval.shape, np.dtype(each.aval.dtype)) for each in equation.outvars]
    if name in _CALLS:
        return translate(graph, settings.get("jaxpr") or settings["call_jaxpr"], inputs)
    if name in _IDLE:
        return inputs
    if (folded := _folded(graph, equation, inputs)) is not None:
        return folded
    if name not in _IN_ANY_LAYOUT or results[0].ndim != 4:
        return _primitive(graph, name, inputs, results, settings)
    for key, value in settings.items():
        if key in _AXES:
            settings[key] = np.take(INTERLEAVED, value).tolist()
        elif key in _BY_AXIS and value is not None:
            settings[key] = [value[axis] for axis in PLANAR]
    inputs = [graph.transpose(x, PLANAR) if x.ndim else x for x in inputs]
    results = [x._replace(shape=tuple(x.shape[axis] for axis in PLANAR)) for x in results]
    return [graph.transpose(x, INTERLEAVED) for x in _primitive(graph, name, inputs, results, settings)]


def _folded(graph: Graph, equation: Any, inputs: list[Tensor]) -> list[Tensor] | None:
    """Arithmetic on the weights is done now, unless its result would make the file larger."""
    if equation.primitive.name not in _ELEMENTWISE or not all(x.name in graph.values for x in inputs):
        return None
    if equation.outvars[0].aval.shape not in (x.shape for x in inputs):
        return None
    return [graph.constant(equation.primitive.bind(*(graph.values[x.name] for x in inputs), **equation.params))]


def _primitive(graph: Graph, name: str, inputs: list[Tensor], results: list[Tensor], settings: Any) -> list[Tensor]:
    if name in _ELEMENTWISE:  # What was only repeated is worked on once.
        inputs = [*map(graph.unexpanded, inputs)]
        sides = zip(*(x.shape for x in inputs if x.ndim), strict=True)
        shape = tuple(next((size for size in sizes if size != 1), 1) for sizes in sides)
        found = graph.node(_SAME[name], *inputs) if name in _SAME else _RULES[name](graph, *inputs, **settings)
        small = Tensor(found if isinstance(found, str) else found.name, shape, results[0].dtype)
        return [graph.expand(graph.reshape(small, shape or [1] * results[0].ndim), results[0].shape)]
    if name in _REDUCTIONS:
        found = _reduced(graph, _REDUCTIONS[name], results[0], inputs[0], settings["axes"])
    elif name == "scan":
        found = _scan(graph, *inputs, results=results, **settings)
    elif name in _RULES:
        found = _RULES[name](graph, *inputs, **settings)
    elif name in _RULES_BY_RESULT:
        found = _RULES_BY_RESULT[name](graph, results[0], *inputs, **settings)
    else:
        raise cannot_export(f"JAX's operation {name!r}")
    names = (x if isinstance(x, str) else x.name for x in (found if isinstance(found, list) else [found]))
    return [result._replace(name=name) for result, name in zip(results, names, strict=True)]


def _reduced(graph: Graph, operator: str, result: Tensor, x: Tensor, axes: Sequence[int]) -> Tensor:
    if (operator, x.ndim, x.dtype, *axes) == ("ReduceSum", 4, np.float32, 3):  # A product is several times faster.
        return _mixed(graph, result, x, graph.constant(np.ones(x.shape[3], x.dtype)))
    order = PLANAR if x.ndim == 4 else range(x.ndim)
    shape = tuple(1 if axis in axes else x.shape[axis] for axis in order)
    if not (places := [place for place, axis in enumerate(order) if axis in axes and x.shape[axis] != 1]):
        return graph.reshape(x, result.shape)
    kept = Tensor(graph.node(operator, graph.transpose(x, order), graph.sizes(places), keepdims=1), shape, x.dtype)
    return graph.reshape(graph.transpose(kept, np.argsort(order).tolist()), result.shape)


def _own_node(graph: Graph, *inputs: Tensor, operator: str, attributes: Any, **_: Any) -> str:
    skipped, options = [""] * 2 * (operator == "Resize"), dict(attributes)
    integers = [graph.sizes(options.pop("integers"))] if "integers" in options else []
    return graph.node(operator, *inputs, *skipped, *integers, **options)


def _mixed(graph: Graph, result: Tensor, x: Tensor, matrix: Tensor) -> Tensor:
    """A map's channels times a matrix."""
    batch, height, width, channels = x.shape
    rows = graph.transpose(graph.reshape(matrix, [channels, math.prod(matrix.shape[1:])]), (1, 0))
    planes = graph.reshape(graph.transpose(x, PLANAR), [batch, channels, height * width])
    found = Tensor(graph.node("MatMul", rows, planes), (batch, rows.shape[0], height * width), x.dtype)
    maps = graph.transpose(graph.reshape(found, [batch, rows.shape[0], height, width]), INTERLEAVED)
    return graph.reshape(maps, result.shape)


def _broadcast(
    graph: Graph, x: Tensor, *, shape: Sequence[Size], broadcast_dimensions: Sequence[int], **_: Any
) -> Tensor:
    x = graph.unexpanded(x)
    placed = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return graph.expand(graph.reshape(x, [placed.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(graph: Graph, *, dtype: Any, shape: Sequence[Size], dimension: int, **_: Any) -> Tensor:
    if isinstance(count := shape[dimension], int):
        steps = graph.constant(np.arange(count), dtype)
    else:
        zero, one = graph.constant(0, np.int64), graph.constant(1, np.int64)
        steps = graph.cast(Tensor(graph.node("Range", zero, _size(graph, count), one), (count,), zero.dtype), dtype)
    return _broadcast(graph, steps, shape=shape, broadcast_dimensions=[dimension])


def _size(graph: Graph, size: Size) -> Tensor:
    return graph.reshape(Tensor(graph.sizes([size]), (1,), np.dtype(np.int64)), [])


def _select(graph: Graph, which: Tensor, *cases: Tensor) -> str:
    if which.dtype != bool:
        raise cannot_export("a choice among more than two values")
    no, yes = (graph.cast(case, np.int32) if case.dtype == bool else case for case in cases)
    found = graph.node("Where", which, yes, no)
    return graph.node("Cast", found, to=element_type(bool)) if cases[0].dtype == bool else found


def _argmax(graph: Graph, result: Any, x: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    found = graph.node("ArgMax", graph.cast(x, np.int32) if x.dtype == bool else x, axis=int(axes[0]), keepdims=0)
    return graph.cast(Tensor(found, result.shape, np.dtype(np.int64)), result.dtype)


def _concatenate(graph: Graph, *parts: Tensor, dimension: int) -> str:
    """Padding by nothing makes empty parts, which runtimes reshape wrongly."""
    first, *others = (part for part in parts if part.shape[dimension] != 0)
    return graph.node("Concat", first, *others, axis=int(dimension)) if others else first.name


def _stack(graph: Graph, result: Any, *parts: Tensor, axis: int) -> Tensor:
    shape = [1 if other == axis else size for other, size in enumerate(result.shape)]
    order = PLANAR if result.ndim == 4 else tuple(range(result.ndim))
    joined = graph.node(
        "Concat", *(graph.transpose(graph.reshape(x, shape), order) for x in parts), axis=order.index(axis)
    )
    found = Tensor(joined, tuple(result.shape[each] for each in order), result.dtype)
    return graph.transpose(found, np.argsort(order).tolist())


def _split(graph: Graph, x: Tensor, *, sizes: Sequence[Size], axis: int) -> list[str]:
    if len(sizes) == 1:
        return [x.name]
    return graph.nodes("Split", [x, graph.sizes(sizes)], len(sizes), axis=int(axis))


def _unstack(graph: Graph, result: Any, x: Tensor, *, axis: int) -> list[Tensor]:
    shape, parts = (*x.shape[:axis], 1, *x.shape[axis + 1 :]), _split(graph, x, sizes=[1] * x.shape[axis], axis=axis)
    return [graph.reshape(Tensor(part, shape, x.dtype), result.shape) for part in parts]


def _reshape(graph: Graph, result: Any, x: Tensor, **settings: Any) -> Tensor:
    return graph.reshape(x, result.shape)


def _dot(graph: Graph, result: Any, a: Tensor, b: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    def matrices(x: Tensor, summed: Sequence[int], batch: Sequence[int], is_left: bool) -> Tensor:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed) if is_left else (batch, summed, free)
        x, shape = graph.transpose(x, [axis for group in groups for axis in group]), x.shape
        return graph.reshape(x, [math.prod(shape[axis] for axis in group) for group in groups])

    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    if a.ndim == 4 and (*a_summed, *b_summed, *a_batch) == (3, 0):
        return _mixed(graph, result, a, b)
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


def _scan(graph: Graph, *inputs: Tensor, jaxpr: Any, length: Size, reverse: bool, results: Any, **_: Any) -> list:
    """Unrolled, since not every runtime has loops."""
    if not isinstance(length, int):
        raise cannot_export("a loop over the batch")
    # What is not scanned has the same axes inside. JAX's own record of that changes with its version.
    carried = sum(a.ndim == b.ndim for a, b in zip(results, jaxpr.out_avals, strict=True))
    fixed = sum(a.ndim == b.ndim for a, b in zip(inputs, jaxpr.in_avals, strict=True)) - carried
    state, sequences, turns = [*inputs[fixed : fixed + carried]], inputs[fixed + carried :], {}
    items = [_unstack(graph, x._replace(shape=x.shape[1:]), x, axis=0) for x in sequences]
    for turn in range(length)[:: -1 if reverse else 1]:
        found = translate(graph, jaxpr, [*inputs[:fixed], *state, *(each[turn] for each in items)])
        state, turns[turn] = found[:carried], found[carried:]
    stacked = zip(results[carried:], zip(*(turns[turn] for turn in range(length)), strict=True), strict=True)
    return [*state, *(_stack(graph, result, *parts, axis=0) for result, parts in stacked)]


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "cond": _by_platform,
    "convert_element_type": lambda graph, x, new_dtype, **_: graph.cast(x, new_dtype),
    "dynamic_slice": indexing.dynamic_slice,
    "gather": indexing.gather,
    "integer_pow": lambda graph, x, y: (
        graph.node("Mul", x, x) if y == 2 else graph.node("Pow", x, graph.constant(y, x.dtype))
    ),
    "iota": _iota,
    "ne": lambda graph, a, b: graph.node("Not", graph.node("Equal", a, b)),
    "onnx": _own_node,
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
}
_RULES_BY_RESULT: dict[str, Callable[..., Any]] = {
    "argmax": _argmax,
    "conv_general_dilated": _convolution,
    "dim_as_value": lambda graph, result, dim: graph.cast(_size(graph, dim), result.dtype),
    "dot_general": _dot,
    "reshape": _reshape,
    "squeeze": _reshape,
    "stack": _stack,
    "unstack": _unstack,
}
