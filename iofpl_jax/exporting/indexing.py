"""JAX's primitives that index and pad, in ONNX's operators."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from iofpl_jax.exporting.graph import Graph, Size, Tensor, cannot_export


def static_slice(
    graph: Graph, x: Tensor, start_indices: Sequence[Size], limit_indices: Sequence[Size], strides: Any = None
) -> str:
    bounds = zip(start_indices, limit_indices, strides or [1] * x.ndim, strict=True)
    cut = [(start, end, axis, step) for axis, (start, end, step) in enumerate(bounds)]
    cut = [(start, end, axis, step) for start, end, axis, step in cut if (start, end, step) != (0, x.shape[axis], 1)]
    return graph.node("Slice", x, *map(graph.sizes, zip(*cut, strict=True))) if cut else x.name


def dynamic_slice(graph: Graph, x: Tensor, *starts: Tensor, slice_sizes: Sequence[Size]) -> str:
    joined = graph.node("Concat", *(graph.cast(graph.reshape(start, [1]), np.int64) for start in starts), axis=0)
    return _window(graph, x, joined, range(x.ndim), slice_sizes)


def _window(graph: Graph, x: Tensor, starts: str, axes: Sequence[int], sizes: Sequence[Size]) -> str:
    starts = _clamped(graph, starts, x, axes, sizes)
    ends = graph.node("Add", starts, graph.sizes([sizes[axis] for axis in axes]))
    return graph.node("Slice", x, starts, ends, graph.sizes(axes))


def _clamped(graph: Graph, starts: str, x: Tensor, axes: Sequence[int], sizes: Sequence[Size]) -> str:
    """JAX moves a window that would stick out."""
    last = graph.sizes([x.shape[axis] - sizes[axis] for axis in axes])
    if starts in graph.values and last in graph.values:
        return graph.constant(graph.values[starts].clip(0, graph.values[last])).name
    return graph.node("Min", graph.node("Max", starts, graph.sizes([0])), last)


def gather(
    graph: Graph,
    x: Tensor,
    indices: Tensor,
    *,
    dimension_numbers: Any,
    slice_sizes: Sequence[Size],
    mode: Any,
    **_: Any,
) -> Tensor | str:
    numbers, indexed = dimension_numbers, [*map(int, dimension_numbers.start_index_map)]
    paired, count = [*numbers.operand_batching_dims], len(numbers.operand_batching_dims)
    # A window that fills an axis can only start at zero. Indexed along that, it would be copied value by value.
    moving = [n for n, axis in enumerate(indexed) if slice_sizes[axis] != x.shape[axis]] or [0]
    if len(moving) < len(indexed):
        starts, indexed = graph.node("Gather", indices, graph.sizes(moving), axis=-1), [indexed[n] for n in moving]
        indices = Tensor(starts, (*indices.shape[:-1], len(moving)), indices.dtype)
    whole = [axis for axis in range(x.ndim) if axis not in (*indexed, *paired)]
    if mode == lax.GatherScatterMode.FILL_OR_DROP or [*numbers.start_indices_batching_dims] != [*range(count)]:
        raise cannot_export("a gather that fills, or is batched along an inner axis")
    limits = [slice_sizes[axis] if axis in whole else size for axis, size in enumerate(x.shape)]
    x = Tensor(static_slice(graph, x, [0] * x.ndim, limits), tuple(limits), x.dtype)
    indices = graph.cast(indices, np.int64)
    kept = [axis for axis in range(x.ndim) if axis not in (*numbers.collapsed_slice_dims, *paired)]
    if indices.ndim == 1:
        window = Tensor(_window(graph, x, indices.name, indexed, slice_sizes), tuple(slice_sizes), x.dtype)
        return graph.reshape(window, [slice_sizes[axis] for axis in kept])

    points, starts = indices.shape[:-1], indices.name
    if mode == lax.GatherScatterMode.CLIP:
        starts = _clamped(graph, starts, x, indexed, slice_sizes)
    windowed = [axis for axis in indexed if axis in kept]
    if not all(isinstance(slice_sizes[axis], int) for axis in windowed):
        raise cannot_export("a gather of windows along the batch")
    if windowed:  # Each start becomes all the positions of its window.
        offsets = np.moveaxis(np.indices([slice_sizes[axis] for axis in indexed]), 0, -1).reshape(-1, len(indexed))
        spread = graph.reshape(indices._replace(name=starts), [*points, 1, len(indexed)])
        starts = graph.node("Add", spread, graph.constant(offsets, np.int64))
    elif (
        len(indexed) == 1
        and not paired
        and [*numbers.offset_dims] == [axis + (axis > indexed[0]) * (len(points) - 1) for axis in whole]
    ):  # As by `take`.
        return graph.node("Gather", x, graph.reshape(indices._replace(name=starts), points), axis=indexed[0])
    found = graph.node("GatherND", graph.transpose(x, [*paired, *indexed, *whole]), starts, batch_dims=count)
    shape = [*points, *(slice_sizes[axis] for axis in (*windowed, *whole))]
    result = graph.reshape(Tensor(found, () if windowed else tuple(shape), x.dtype), shape)

    order: list[int] = [*range(len(points))]
    for place, axis in zip(numbers.offset_dims, kept, strict=True):
        order.insert(place, len(points) + [*windowed, *whole].index(axis))
    return graph.transpose(result, order)


def scatter_add(
    graph: Graph, x: Tensor, indices: Tensor, updates: Tensor, *, dimension_numbers: Any, mode: Any, **_: Any
) -> str:
    """As splatting needs it: rows are added to (batch, rows, channels)."""
    expected = ((updates.ndim - 1,), (1,), (1,), (0,), (0,))
    if x.ndim != 3 or tuple(dimension_numbers) != expected or mode != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        raise cannot_export("a scatter other than splatting")
    shape = [x.shape[0], math.prod(updates.shape[1:-1]), x.shape[2]]
    rows = graph.expand(graph.reshape(indices, [*shape[:2], 1]), shape)
    return graph.node("ScatterElements", x, rows, graph.reshape(updates, shape), axis=1, reduction="add")


def pad(graph: Graph, x: Tensor, value: Tensor, padding_config: Sequence[tuple[Size, Size, int]]) -> Tensor:
    def padded(x: Tensor, before: Sequence[Size], after: Sequence[Size]) -> Tensor:
        shape = tuple(map(sum, zip(before, x.shape, after, strict=True)))
        name = graph.node("Pad", x, graph.sizes([*before, *after]), value) if any([*before, *after]) else x.name
        return Tensor(name, shape, x.dtype)

    before, after, between = zip(*padding_config, strict=True)
    for axis, gap in enumerate(between):
        if gap:
            head, tail = x.shape[: axis + 1], x.shape[axis + 1 :]
            gaps = [gap * (other == axis + 1) for other in range(x.ndim + 1)]
            x = padded(graph.reshape(x, [*head, 1, *tail]), [0] * len(gaps), gaps)
            x = graph.reshape(x, [*head[:-1], head[-1] * (gap + 1), *tail])
    return padded(x, before, [size - gap for size, gap in zip(after, between, strict=True)])


def reverse(graph: Graph, x: Tensor, dimensions: Sequence[int]) -> str:
    back, ends = graph.sizes([-1] * len(dimensions)), graph.sizes([np.iinfo(np.int64).min] * len(dimensions))
    return graph.node("Slice", x, back, ends, graph.sizes(dimensions), back) if dimensions else x.name
