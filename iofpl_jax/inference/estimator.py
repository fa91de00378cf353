"""Flow for two frames of any size."""

import dataclasses
import math
import os
from functools import partial
from typing import Any

import cv2
import jax
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax import models, ops
from iofpl_jax.errors import InputError
from iofpl_jax.inference import fitting
from iofpl_jax.inference.result import Result
from iofpl_jax.inference.stored import read_weights
from iofpl_jax.io.files import PathLike
from iofpl_jax.io.images import as_frame, check_same_size
from iofpl_jax.models import ModelConfig, Variables

Frame = Float[np.ndarray, "height width 3"]

# A refiner's confidence is 1 / (1 + error / this), so that distillation's threshold of 0.95 means half a pixel.
_HALF_CONFIDENCE_ERROR = 10.0


def load(path: PathLike | None = None) -> "Estimator":
    """The shipped weights, or those of a work directory (its latest), a checkpoint or an exported file."""
    weights = read_weights(path)
    return Estimator(weights.config, weights.variables)


# Compiled for the network's size, not the frames', so that frames of nearly equal sizes share one program.
@partial(jax.jit, static_argnames=("config", "backward"))
def finest_estimate(
    config: ModelConfig, variables: Variables, frame1: Array, frame2: Array, backward: bool = False
) -> tuple[Array, Array | None]:
    """The finest flow, and its confidence if the model has a refiner or a density."""
    finest: Any = models.build(config).apply(variables, frame1, frame2, backward=backward)[-1]
    if finest.quality is not None:
        return finest.finest_flow, jax.nn.sigmoid(finest.quality + math.log(_HALF_CONFIDENCE_ERROR))
    confidence = None if finest.logits is None else ops.confidence(finest.logits, radius=config.radius)
    return finest.finest_flow, confidence


class Estimator:
    """A trained model. `config` and `variables` are what `models.build(config).apply` needs."""

    def __init__(self, config: ModelConfig, variables: Variables) -> None:
        self.config = config
        self.variables = jax.device_put(variables, jax.local_devices()[0])

    def __call__(self, frame1: Any, frame2: Any, *, max_side: int | None = None) -> Result:
        """The flow from `frame1` to `frame2`; for a stereo model, they are the left and right views.

        Args:
            frame1, frame2: paths, Pillow images, or grey, RGB or RGBA arrays of uint8, uint16 or floats in [0, 1].
            max_side: work on frames scaled down to this longer side. The result keeps their full size.
        """
        if max_side is not None and max_side < 1:
            raise InputError(f"max_side must be at least 1, but is {max_side}.")
        sources = {"frame1": frame1, "frame2": frame2}
        names = [str(source) if isinstance(source, str | os.PathLike) else key for key, source in sources.items()]
        first, second = map(as_frame, sources.values(), names)
        check_same_size(first, second, *names)
        flow, confidence = self._predict(first, second, max_side)
        return Result(flow, confidence, self.config.task, lambda: self._predict(second, first, max_side)[0])

    def _predict(self, first: Frame, second: Frame, max_side: int | None) -> tuple[np.ndarray, np.ndarray | None]:
        full_size = (first.shape[0], first.shape[1])
        shrink = min(1.0, (max_side or np.inf) / max(full_size))
        size = (max(1, round(full_size[0] * shrink)), max(1, round(full_size[1] * shrink)))
        if size != full_size:
            first, second = (cv2.resize(frame, size[::-1], interpolation=cv2.INTER_AREA) for frame in (first, second))

        config = dataclasses.replace(fitting.with_depth_for(self.config, size), remat=False, dtype="float32")
        inputs = [fitting.to_network(frame[None], config) for frame in (first, second)]
        outputs = finest_estimate(config, self.variables, *inputs)
        flow, confidence = fitting.to_frames(*outputs, inputs[0].shape[1:3], size, config.align_corners)
        if size != full_size:
            flow, confidence = fitting.to_frames(flow, confidence, full_size, full_size, False)

        flow = np.array(flow)[0]
        if config.task == "stereo":
            flow = np.concatenate([flow, np.zeros_like(flow)], axis=-1)
        return flow, None if confidence is None else np.array(confidence)[0]
