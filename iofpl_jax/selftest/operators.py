"""Each operator's values and gradients on seeded inputs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax import losses, ops
from iofpl_jax.ops import convolution
from iofpl_jax.ops.cost_volumes import Implementation
from iofpl_jax.selftest.sketches import generator, sketch

Case = tuple[Callable[..., Any], Mapping[str, tuple[int, ...]]]
"""A function, and the shape of each argument."""

_GRID = (2, 20, 24)
_FEATURES, _FLOW, _LOGITS = (*_GRID, 20), (*_GRID, 2), (*_GRID, 81)


def _cases(implementation: Implementation) -> dict[str, Case]:
    costs = partial(ops.cost_volume, implementation=implementation)
    matched = {"f1": _FEATURES, "f2": _FEATURES, "flow": _FLOW}
    convolved = {"image": _FEATURES, "kernel": (3, 3, 20, 24)}
    return {
        "sampled SAD": (costs, matched),
        "sampled correlation": (partial(costs, distance="correlation"), matched),
        "warped correlation": (partial(costs, mode="warp", distance="correlation"), matched),
        "stereo SAD": (costs, matched | {"flow": (*_GRID, 1)}),
        "warp": (ops.warp, {"image": _FEATURES, "flow": _FLOW}),
        "flow cues": (ops.flow_cues, {"forward": _FLOW, "backward": _FLOW}),
        "resizing": (partial(ops.resize_flow, size=(40, 48)), {"flow": _FLOW}),
        "density to vector": (partial(ops.density_to_vector, radius=4), {"logits": _LOGITS}),
        "confidence": (partial(ops.confidence, radius=4), {"logits": _LOGITS}),
        "density loss": (partial(losses.density_loss, radius=4), {"logits": _LOGITS, "residual": _FLOW}),
        "max-pooling": (lambda loss: losses.max_pool(jnp.abs(loss), jnp.ones(_GRID, bool), 0.6), {"loss": _GRID}),
        "convolution": (convolution.layer, convolved),
        "strided convolution": (partial(convolution.layer, stride=2), convolved),
        "dilated convolution": (partial(convolution.layer, dilation=4), convolved),
        "transposed convolution": (convolution.doubling_layer, convolved | {"kernel": (4, 4, 20, 24)}),
        "depthwise upsampling": (convolution.upconvolve_depthwise, convolved | {"kernel": (4, 4, 20)}),
    }


def _draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
    return generator(name).normal(0, 3, shape).astype(np.float32)


def _with_gradients(function: Callable[..., Any], *arrays: jax.Array) -> list[jax.Array]:
    values, pull_back = jax.vjp(
        lambda *arrays: jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(function(*arrays)))]), *arrays
    )
    return [values, *pull_back(_draw("cotangent", values.shape))]


def sketches(implementation: Implementation = "auto") -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for operator, (function, shapes) in _cases(implementation).items():
        results = jax.jit(partial(_with_gradients, function))(*(_draw(*item) for item in shapes.items()))
        names = [operator, *(f"{operator}, gradient of {argument}" for argument in shapes)]
        found |= {name: sketch(name, result) for name, result in zip(names, results, strict=True)}
    return found
