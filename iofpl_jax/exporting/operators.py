"""The models' operators as ONNX's own, which runtimes have fast kernels for. All others are translated."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from iofpl_jax.ops import (
    affine_fit,
    arrays,
    convolution,
    cost_volumes_xla,
    normalization,
    patches,
    pointwise,
    resizing,
    sampling,
)
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.distances import DISTANCES, Distance
from iofpl_jax.ops.normalization import Normalization

PLANAR, INTERLEAVED = (0, 3, 1, 2), (0, 2, 3, 1)
# A cost volume goes through in chunks that fit a CPU's cache, unless that would take too many nodes.
_CHUNK_VALUES, _MOST_CHUNKS = 2**19, 96
_SAMPLED_AT_ONCE = 2**15  # ONNX Runtime takes fresh memory for each call's weights.

node_p = Primitive("onnx")
node_p.def_abstract_eval(lambda *_, shape, dtype, **__: jax.core.ShapedArray(shape, dtype))


def _node(operator: str, shape: Any, *inputs: Any, **attributes: Any) -> jax.Array:
    """The attribute `integers` becomes its last input: as an array, JAX would narrow them to 32 bits."""
    options = {"shape": tuple(shape), "dtype": inputs[0].dtype, "attributes": tuple(attributes.items())}
    return node_p.bind(*inputs, operator=operator, **options)


def _on_map(operator: str, size: tuple[int, ...], image: Map, *inputs: Any, **attributes: Any) -> Map:
    """`size` is the result's height, width and channels."""
    shape = (image.shape[0], size[2], *size[:2])
    return _node(operator, shape, image.transpose(PLANAR), *inputs, **attributes).transpose(INTERLEAVED)


def _leaky_relu(x: Map, slope: float) -> Map:
    return _on_map("LeakyRelu", x.shape[1:], x, alpha=slope) if slope else _on_map("Relu", x.shape[1:], x)


def _layer(
    dtype: Any, image: Map, kernel: Any, bias: Any, shortcut: Any, stride: int, dilation: int, slope: float
) -> Map:
    margin, reach = convolution.kernels.same_padding(kernel, dilation), dilation * (len(kernel) - 1)
    size = (*((side + 2 * margin - reach - 1) // stride + 1 for side in image.shape[1:3]), kernel.shape[3])
    inputs = (each.astype(dtype) for each in (image, kernel.transpose(3, 2, 0, 1), bias) if each is not None)
    options: Any = {"strides": (stride,) * 2, "dilations": (dilation,) * 2, "pads": (margin,) * 4}
    total = _on_map("Conv", size, *inputs, kernel_shape=kernel.shape[:2], **options)
    return pointwise.activate(total if shortcut is None else total + shortcut.astype(dtype), slope).astype(image.dtype)


def _normalized_layer(image: Map, kernel: Any, norm: Normalization, *others: Any) -> Map:
    return convolution.layer(image, kernel * norm.factor, norm.bias - norm.mean * norm.factor, *others)


def _normalize(x: Map, norm: Normalization, shortcut: Map | None, slope: float) -> Map:
    normalized = _on_map("BatchNormalization", x.shape[1:], x, *norm, epsilon=normalization.EPSILON)
    return pointwise.activate(normalized if shortcut is None else normalized + shortcut, slope)


def _doubled(dtype: Any, image: Map, kernel: Any, bias: Any = None, groups: int = 1) -> Map:
    inputs = (each.astype(dtype) for each in (image, kernel.transpose(2, 3, 0, 1), bias) if each is not None)
    size = (2 * image.shape[1], 2 * image.shape[2], groups * kernel.shape[3])
    options: Any = {"kernel_shape": (4, 4), "strides": (2, 2), "pads": (1,) * 4, "group": groups}
    return _on_map("ConvTranspose", size, *inputs, **options).astype(image.dtype)


def _pooled(operator: str, image: Map, factor: int = 2) -> Map:
    size = (image.shape[1] // factor, image.shape[2] // factor, image.shape[3])
    return _on_map(operator, size, image, kernel_shape=(factor,) * 2, strides=(factor,) * 2) if factor > 1 else image


def _rearranged(operator: str, grows: bool, image: Map, factor: int) -> Map:
    _, height, width, channels = image.shape
    more, fewer = (factor, 1) if grows else (1, factor)
    size = (height * more // fewer, width * more // fewer, channels * fewer**2 // more**2)
    return _on_map(operator, size, image, blocksize=factor) if factor > 1 else image


def _resized(image: Map, size: tuple[int, int], align_corners: bool) -> Map:
    if image.shape[1:3] == size:
        return image
    planes, mode = image.transpose(PLANAR), "align_corners" if align_corners else "half_pixel"
    shape = (*planes.shape[:2], *size)
    options: Any = {"mode": "linear", "coordinate_transformation_mode": mode, "integers": shape}
    return _node("Resize", shape, planes, **options).transpose(INTERLEAVED)


def _edge_padded(image: Map, rows: tuple[int, int], columns: tuple[int, int]) -> Map:
    size = (image.shape[1] + sum(rows), image.shape[2] + sum(columns), image.shape[3])
    pads = (0, 0, rows[0], columns[0], 0, 0, rows[1], columns[1])
    return _on_map("Pad", size, image, mode="edge", integers=pads) if any(pads) else image


def _sample(images: Map, positions: Flow, shifts: int = 1) -> Map:
    """With `shifts`, the rows are followed by the same rows one pixel to the right, and so on."""
    batch, rows, columns, _ = positions.shape
    sides = np.tile(np.array(images.shape[2:0:-1], np.float32), positions.shape[2])
    # A whole row is the last axis, since runtimes broadcast slowly along a short one.
    lines = positions.reshape(batch, rows, 2 * columns) * (2 / sides)
    right = np.tile(np.array([1, 0], np.float32), columns)
    grids = [lines + ((2 * step * right + 1) / sides - 1) for step in range(shifts)]
    cuts = range(step := max(_SAMPLED_AT_ONCE // columns, 1), rows, step)
    parts = [part.reshape(batch, -1, columns, 2) for grid in grids for part in jnp.split(grid, [*cuts], axis=1)]
    options: Any = {"mode": "bilinear", "padding_mode": "zeros", "align_corners": 0}
    found = [_on_map("GridSample", (*part.shape[1:3], images.shape[3]), images, part, **options) for part in parts]
    return jnp.concatenate(found, 1)


def _patches_from(plane: Map, starts: Flow) -> Map:
    """As the plain function, but by columns: the result then has its channels first."""
    (batch, rows, columns, _), height, side = starts.shape, plane.shape[1], patches.SIDE
    width = plane.shape[2] + 16  # Rows that lie a power of two apart would share their place in the cache.
    flat = jnp.pad(plane, ((0, 0), (side, side), (0, 16), (0, 0))).reshape(batch, -1)
    planes = jnp.concatenate([flat[:, y * width : (y + height + side) * width] for y in range(side)], 1)
    moved = planes.reshape(batch, side, -1, width).transpose(INTERLEAVED)
    found = _sample(moved, starts + np.array([0, side], np.float32), shifts=side)
    return found.transpose(PLANAR).reshape(batch, side * side, rows, columns).transpose(INTERLEAVED)


def _attended(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
    def of_part(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
        logits = jnp.einsum("bci,bcj->bij", queries, keys)
        return jnp.einsum("bij,bkj->bik", _node("Softmax", logits.shape, logits, axis=-1), values).swapaxes(1, 2)

    count = next(count for count in range(8, 0, -1) if queries.shape[0] % count == 0)  # To save memory.
    return jnp.concatenate([*map(of_part, *(jnp.split(each, count) for each in (queries, keys, values)))])


def _sampled_costs(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> Map:
    """Two banded matrices blend each pixel's patch. `GridSample` reads each value four times, and is slower."""
    places = sampling.destinations(flow)
    if radius == 0:
        return DISTANCES[distance](f1, _sample(f2, places))[..., None]
    (batch, height, width, channels), radii = f1.shape, (radius, radius * (flow.shape[-1] == 2))
    columns, rows = (2 * each + 1 for each in radii)
    table, lines, blends = jnp.pad(f2, ((0, 0), (1, 1), (1, 1), (0, 0))).reshape(-1, channels), [], []
    for position, reach, side in zip(jnp.split(places, 2, -1), radii, (width, height), strict=True):
        position = position.reshape(batch, -1, 1)
        corner, count = jnp.floor(position), 2 * reach + 1
        lines.append(jnp.clip(corner + np.arange(1 - reach, reach + 3, dtype=np.float32), 0, side + 1).astype(np.int32))
        bands = np.stack([np.eye(count, count + 1, step, np.float32).ravel() for step in (0, 1)])
        blends.append(jnp.concatenate([1 - (position - corner), position - corner], -1) @ bands)
    starts = (lines[1] + (height + 2) * jnp.arange(batch)[:, None, None]) * (width + 2)
    indices = starts.reshape(-1, rows + 1, 1) + lines[0].reshape(-1, 1, columns + 1)
    indices = indices.reshape(batch, height * width, -1)

    def chunk_costs(index: jax.Array, across: jax.Array, down: jax.Array, feature: jax.Array) -> jax.Array:
        count = batch * index.shape[1]
        patch = _node("Gather", (*index.shape, channels), table, index, axis=0).reshape(count, rows + 1, -1)
        strips = (down.reshape(count, rows, -1) @ patch).reshape(count, rows, columns + 1, channels)
        window = _node("MatMul", (count, rows, columns, channels), across.reshape(count, 1, columns, -1), strips)
        both = feature.reshape(count, 1, channels), window.reshape(count, -1, channels)
        return DISTANCES[distance](*both).reshape(batch, -1, rows * columns)

    chunks = min(-(-height * width * indices.shape[-1] * channels // _CHUNK_VALUES), _MOST_CHUNKS, height * width)
    cuts = np.linspace(0, height * width, chunks, endpoint=False)[1:].astype(int)
    parts = (jnp.split(each, cuts, axis=1) for each in (indices, *blends, f1.reshape(batch, -1, channels)))
    costs = itertools.starmap(jax.jit(chunk_costs), zip(*parts, strict=True))
    return jnp.concatenate([*costs], 1).reshape(batch, height, width, -1)


def replacements(dtype: Any) -> dict[Callable[..., Any], Callable[..., Any]]:
    """`dtype` is that of the convolutions. Flow, positions and costs stay in float32."""
    return {
        convolution.layer: partial(_layer, dtype),
        convolution.normalized_layer: _normalized_layer,
        convolution.doubling_layer: lambda x, w, bias, slope: pointwise.activate(_doubled(dtype, x, w, bias), slope),
        convolution.upconvolve_depthwise: lambda x, w: _doubled(dtype, x, w[..., None], groups=w.shape[2]),
        normalization.normalize: _normalize,
        pointwise.leaky_relu: _leaky_relu,
        resizing.max_pool: partial(_pooled, "MaxPool"),
        resizing.average_pool: partial(_pooled, "AveragePool"),
        resizing.resized: _resized,
        arrays.depth_to_space: partial(_rearranged, "DepthToSpace", True),
        arrays.space_to_depth: partial(_rearranged, "SpaceToDepth", False),
        resizing.edge_padded: _edge_padded,
        sampling.sample: _sample,
        patches.patches_from: _patches_from,
        affine_fit.attended: _attended,
        cost_volumes_xla.sampled_costs: _sampled_costs,
    }
