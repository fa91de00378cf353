"""The sampled cost volume and its gradients as Pallas kernels, for NVIDIA GPUs.

A program takes a few pixels with all their channels. The gradient of `f2` is a scatter, but Pallas's atomic additions
each wait for a memory fence. So the pixels are sorted by where they land, and each pixel of `f2` collects its own sum.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from iofpl_jax.ops.arrays import Costs, Flow, Map
from iofpl_jax.ops.distances import Distance
from iofpl_jax.ops.sampling import clip_coordinates, destinations

BLOCK = 512  # Values in a program: four for each thread.


class _Search(NamedTuple):
    height: int
    width: int
    rows: int
    columns: int
    channels: int
    sad: bool

    def slopes(self, feature: Array, window: Array) -> tuple[Array, Array]:
        """Of one channel's distance, by each of the two."""
        sign = jnp.sign(feature - window)
        return (sign, -sign) if self.sad else (window, feature)


@partial(jax.jit, static_argnames=("radius", "distance", "interpret"))
def costs(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance, interpret: bool = False) -> Costs:
    search, first, second, patches = _prepared(f1, f2, flow, radius, distance)
    shapes = [(search.rows * search.columns,)]
    return _launch(_costs, search, [first, *patches], [second], shapes, interpret)[0].reshape(*f1.shape[:3], -1)


@partial(jax.jit, static_argnames=("radius", "distance", "interpret"))
def gradients(
    cotangent: Costs, _: Costs, f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance, interpret: bool = False
) -> list:
    search, first, second, (image, x, y, across, down) = _prepared(f1, f2, flow, radius, distance)
    height, width, rows, columns, channels, _sad = search
    cotangent, features = cotangent.reshape(len(first), -1) / channels, first.shape[1:]
    own = [first, cotangent, image, x, y, across, down]
    d_f1, *d_flow = _launch(_own_gradients, search, own, [second], [features, (), ()], interpret)

    # A patch is in the cell of its last pixel. Those that miss the image are in the outermost cells.
    grid = (len(f1), height + rows + 2, width + columns + 2)
    cells = jnp.ravel_multi_index((image, y + rows, x + columns), grid, mode="clip")
    order, starts = jnp.argsort(cells), jnp.bincount(cells + 1, length=math.prod(grid) + 1).cumsum()
    bordered = jnp.pad(cotangent.reshape(-1, rows, columns), ((0, 0), (1, 1), (1, 1))).reshape(len(first), -1)
    sources = [each[order] for each in (first, bordered, cells, across, down)]
    _, row, column = jnp.indices(f1.shape[:3]).reshape(3, -1)
    corner = (image * (height + 2) + row) * (width + 2) + column
    cell = (image * grid[1] + row + 1) * grid[2] + column + 1
    (d_f2,) = _launch(_collected_gradient, search, [corner, cell], [second, starts, *sources], [features], interpret)
    d_flow_map = jnp.stack(d_flow[: flow.shape[-1]], -1).reshape(flow.shape)
    return [*(each[:, :channels].reshape(f1.shape) for each in (d_f1, d_f2)), d_flow_map]


def _prepared(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> tuple[_Search, Array, Array, list]:
    """Features as rows of a power of two, `f2` with a border of zeros, and where in that each pixel's patch starts."""
    batch, height, width, channels = f1.shape
    radius_y, wide = radius * (flow.shape[-1] - 1), 1 << (channels - 1).bit_length()
    first, second = (
        jnp.pad(each, ((0, 0), (border, border), (border, border), (0, wide - channels))).reshape(-1, wide)
        for each, border in ((f1, 0), (f2, 1))
    )
    positions = clip_coordinates(destinations(flow)).reshape(-1, 2).T
    (x, y), fractions = jnp.floor(positions).astype(np.int32), positions - jnp.floor(positions)
    patches = [jnp.arange(batch).repeat(height * width), x + 1 - radius, y + 1 - radius_y, *fractions]
    return _Search(height, width, 2 * radius_y + 1, 2 * radius + 1, channels, distance == "sad"), first, second, patches


def _launch(kernel: Callable, search: _Search, split: list, whole: list, shapes: list, interpret: bool) -> list[Array]:
    """Each program gets its pixels of the arrays to `split` and of the results, whose `shapes` are one pixel's."""
    from jax.experimental import pallas  # Slow to import.
    from jax.experimental.pallas import triton

    count, block = len(split[0]), max(1, BLOCK // whole[0].shape[1])
    split = [jnp.pad(each, [(0, -count % block), (0, 0)][: each.ndim]) for each in split]

    def pixels(shape: tuple[int, ...]) -> pallas.BlockSpec:
        return pallas.BlockSpec((block, *shape), lambda program: (program, *[0] * len(shape)))

    results = pallas.pallas_call(
        partial(kernel, search),
        [jax.ShapeDtypeStruct((len(split[0]), *shape), np.float32) for shape in shapes],
        grid=(len(split[0]) // block,),
        in_specs=[pixels(each.shape[1:]) for each in split] + [pallas.BlockSpec()] * len(whole),
        out_specs=[*map(pixels, shapes)],
        compiler_params=triton.CompilerParams(num_warps=4, num_stages=1),
        interpret=interpret,
    )(*split, *whole)
    return [each[:count] for each in results]


def _over_windows(search: _Search, patches: Any, second: Any, visit: Callable, carry: Any) -> Any:
    """`carry = visit(carry, offset, window, its slope in x, its slope in y)`, for each offset."""
    (image, x, y, across, down), (height, width) = (each[:] for each in patches), search[:2]
    across, down = across[:, None], down[:, None]

    def of_row(row: Array, carry: Any) -> Any:
        top, bottom = ((image * (height + 2) + jnp.clip(y + row + i, 0, height + 1)) * (width + 2) for i in (0, 1))

        def blended(column: int) -> tuple[Array, Array]:
            upper, lower = (second[start + jnp.clip(x + column, 0, width + 1), :] for start in (top, bottom))
            return upper + down * (lower - upper), lower - upper

        neighbours = itertools.pairwise([*map(blended, range(search.columns + 1))])  # All loads first.
        for column, ((left, left_slope), (right, right_slope)) in enumerate(neighbours):
            window, in_y = left + across * (right - left), left_slope + across * (right_slope - left_slope)
            carry = visit(carry, row * search.columns + column, window, right - left, in_y)
        return carry

    return jax.lax.fori_loop(0, search.rows, of_row, carry)


def _costs(search: _Search, first: Any, *references: Any) -> None:
    (*patches, second, result), feature = references, first[:]

    def store(_: None, offset: Array, window: Array, *_slopes: Array) -> None:
        result[:, offset] = (jnp.abs(feature - window) if search.sad else feature * window).sum(1) / search.channels

    _over_windows(search, patches, second, store, None)


def _own_gradients(search: _Search, first: Any, cotangent: Any, *references: Any) -> None:
    (*patches, second, d_first, d_x, d_y), feature = references, first[:]

    def add(sums: tuple, offset: Array, window: Array, in_x: Array, in_y: Array) -> tuple:
        by_feature, by_window = (cotangent[:, offset][:, None] * slope for slope in search.slopes(feature, window))
        return sums[0] + by_feature, sums[1] + by_window * in_x, sums[2] + by_window * in_y

    sums = _over_windows(search, patches, second, add, (jnp.zeros_like(feature),) * 3)
    d_first[:], d_x[:], d_y[:] = sums[0], sums[1].sum(1), sums[2].sum(1)


def _collected_gradient(search: _Search, corner: Any, cell: Any, second: Any, starts: Any, *references: Any) -> None:
    """A pixel of `f2` is in four windows of each patch that covers it. Those lie in its own 3×3 neighbourhood."""
    (first, cotangent, cells, acrosses, downs, result), (_, width, rows, columns, *_) = references, search
    around = [[second[corner[:] + y * (width + 2) + x, :] for x in range(3)] for y in range(3)]

    def of_row(row: Array, total: Array) -> Array:
        leftmost = cell[:] + row * (width + columns + 2)
        start, end = starts[leftmost], starts[leftmost + columns + 1]

        def of_patch(number: Array, total: Array) -> Array:
            source = jnp.minimum(start + number, first.shape[0] - 1)
            feature, across, down = first[source, :], acrosses[source], downs[source]
            place = (rows - row) * (columns + 2) + jnp.clip(leftmost + columns - cells[source], 0, columns)
            for y, share_y in enumerate((down, 1 - down)):
                line = [
                    upper + down[:, None] * (lower - upper) for upper, lower in zip(*around[y : y + 2], strict=True)
                ]
                for x, share_x in enumerate((across, 1 - across)):
                    window = line[x] + across[:, None] * (line[x + 1] - line[x])
                    weight = share_x * share_y * cotangent[source, place + y * (columns + 2) + x]
                    total += jnp.where(start + number < end, weight, 0)[:, None] * search.slopes(feature, window)[1]
            return total

        return jax.lax.fori_loop(0, (end - start).max(), of_patch, total)

    result[:] = jax.lax.fori_loop(0, rows + 1, of_row, jnp.zeros_like(around[0][0]))
