"""Fitting frames of any size to a network, and its output back to the frames."""

import itertools
from fractions import Fraction
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax import ops
from iofpl_jax.io.pixels import Frames, scaled
from iofpl_jax.models import ModelConfig
from iofpl_jax.ops.arrays import Flow
from iofpl_jax.ops.resizing import edge_padded

Size = tuple[int, int]
Confidence = Float[Array, "batch height width"] | None
Prediction = tuple[Flow, Confidence]


def hd3_size(size: Size, multiple: int) -> Size:
    """HD³'s rule: of the multiples just below and above each side, the pair closest in aspect ratio."""
    heights, widths = ([max(side // multiple + extra, 1) * multiple for extra in (0, 1)] for side in size)
    height, width = min(itertools.product(heights, widths), key=lambda pair: abs(Fraction(*pair) - Fraction(*size)))
    return height, width


_resize = jax.jit(ops.resize, static_argnames=("size", "align_corners"))


def to_network(frames: Frames, config: ModelConfig) -> Float[Array | np.ndarray, "batch _ _ 3"]:
    """Corner-aligned models resize, as HD³ does. The others repeat the edge, which keeps every pixel sharp."""
    height, width = frames.shape[1:3]
    multiple = config.coarsest_stride
    if config.align_corners:
        return _resize(scaled(frames), hd3_size((height, width), multiple))
    rows, columns = (0, -height % multiple), (0, -width % multiple)
    if isinstance(frames, np.ndarray):  # NumPy's is faster, and compiles nothing.
        return scaled(np.pad(frames, ((0, 0), rows, columns, (0, 0)), mode="edge"))
    return edge_padded(frames, rows, columns)


def enlarge(flow: Flow, confidence: Confidence, network_size: Size, size: Size, align_corners: bool) -> Prediction:
    """This and `crop` undo `to_network`."""
    full = size if align_corners else network_size
    if all(array.shape[1:3] == full for array in jax.tree.leaves((flow, confidence))):
        return flow, confidence
    return resize_prediction(flow, confidence, full, align_corners)


def crop(prediction: Prediction, size: Size) -> Prediction:
    return jax.tree.map(lambda array: array[:, : size[0], : size[1]], prediction)


@partial(jax.jit, static_argnames=("size", "align_corners"))
def resize_prediction(flow: Flow, confidence: Confidence, size: Size, align_corners: bool) -> Prediction:
    if confidence is not None:
        confidence = ops.resize(confidence[..., None], size, align_corners=align_corners)[..., 0].clip(0, 1)
    return ops.resize_flow(flow, size, align_corners=align_corners), confidence
