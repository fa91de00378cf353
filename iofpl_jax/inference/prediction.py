"""From a batch of frames of any size to their flow, as a pure function."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from iofpl_jax import models, ops
from iofpl_jax.errors import InputError
from iofpl_jax.inference import fitting
from iofpl_jax.models import ModelConfig, Variables

Frames = Float[Array | np.ndarray, "batch height width 3"]
Prediction = tuple[Float[Array, "batch height width components"], Float[Array, "batch height width"] | None]

# A refiner's confidence is 1 / (1 + error / this), so that distillation's threshold of 0.95 means half a pixel.
_HALF_CONFIDENCE_ERROR = 10.0


def predict(config: ModelConfig, variables: Variables, first: Frames, second: Frames) -> Prediction:
    """The flow and its confidence. Each stage is compiled alone, so frames of nearly equal sizes share the network."""
    size = (first.shape[1], first.shape[2])
    config = dataclasses.replace(fitting.with_depth_for(config, size), remat=False, dtype="float32")
    inputs = [fitting.to_network(frames, config) for frames in (first, second)]
    outputs = finest_estimate(config, variables, *inputs)
    return fitting.to_frames(*outputs, inputs[0].shape[1:3], size, config.align_corners)


@partial(jax.jit, static_argnames=("config", "backward"))
def finest_estimate(
    config: ModelConfig, variables: Variables, frame1: Frames, frame2: Frames, backward: bool = False
) -> Prediction:
    """The finest flow, and its confidence if the model has a refiner or a density."""
    finest: Any = models.build(config).apply(variables, frame1, frame2, backward=backward, true_gradient=True)[-1]
    if finest.quality is not None:
        return finest.finest_flow, jax.nn.sigmoid(finest.quality + math.log(_HALF_CONFIDENCE_ERROR))
    confidence = None if finest.logits is None else ops.confidence(finest.logits, radius=config.radius)
    return finest.finest_flow, confidence


def as_batch(frames: Shaped[Array | np.ndarray, "..."], name: str) -> Frames:
    """Floats in [0, 1], with one leading axis. Values are not checked, since a traced array has none."""
    if frames.ndim < 3 or frames.shape[-1] != 3 or not frames.size:
        raise InputError(f"{name} has shape {frames.shape}, but must be (..., height, width, 3) and not empty.")
    frames = frames.reshape(-1, *frames.shape[-3:])
    if frames.dtype in (np.uint8, np.uint16):
        return frames.astype(np.float32) / np.float32(np.iinfo(frames.dtype).max)
    if not jnp.issubdtype(frames.dtype, jnp.floating):
        raise InputError(f"{name} is {frames.dtype}, whose range is unclear. Use uint8, uint16 or floats in [0, 1].")
    return frames.astype(np.float32)
