"""Flow for frames of any size."""

import os
from typing import Any

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from iofpl_jax.errors import InputError
from iofpl_jax.inference import fitting, prediction
from iofpl_jax.inference.result import Result
from iofpl_jax.io.files import PathLike
from iofpl_jax.io.images import as_frame, check_same_size
from iofpl_jax.models import ModelConfig, Variables
from iofpl_jax.ops.sampling import with_vertical
from iofpl_jax.weights.stored import read_weights

Frame = Float[np.ndarray, "height width 3"]
Frames = Shaped[Array | np.ndarray, "*batch height width 3"]


def load(path: PathLike | None = None) -> "Estimator":
    """The shipped weights, or those of a work directory (its latest), a checkpoint or an exported file."""
    weights = read_weights(path)
    return Estimator(weights.config, weights.variables)


class Estimator:
    """A trained model. `config` and `variables` are what `models.build(config).apply` needs."""

    def __init__(self, config: ModelConfig, variables: Variables) -> None:
        self.config = config
        # Not committed to any device, so that they follow the frames.
        self.variables = jax.tree.map(
            lambda leaf: leaf if _is_traced(leaf) else jax.device_put(np.asarray(leaf)), variables
        )

    def flow(self, frames1: Frames, frames2: Frames) -> Float[Array, "*batch height width 2"]:
        """The flow from `frames1` to `frames2` as a pure function, for `jit`, `vmap` and `grad`.

        The frames are uint8, uint16 or floats in [0, 1], of any size. The gradient is the true one: it passes between
        the levels, where training stops it. For a stereo model the flow is (−disparity, 0).
        """
        frames1, frames2 = (x if isinstance(x, np.ndarray) else _as_array(x) for x in (frames1, frames2))
        first, second = prediction.as_batch(frames1, "frames1"), prediction.as_batch(frames2, "frames2")
        if frames1.shape != frames2.shape:
            raise InputError(f"frames1 has shape {frames1.shape}, but frames2 has {frames2.shape}. They must be equal.")
        flow, _ = prediction.predict(self.config, self.variables, first, second)
        return with_vertical(flow).reshape(*frames1.shape[:-1], 2)

    def __call__(self, frame1: Any, frame2: Any, *, max_side: int | None = None) -> Result:
        """The flow from `frame1` to `frame2`; for a stereo model, they are the left and right views.

        Args:
            frame1, frame2: paths, Pillow images, or grey, RGB or RGBA arrays of uint8, uint16 or floats in [0, 1].
            max_side: work on frames scaled down to this longer side. The result keeps their full size.
        """
        _refuse_tracing(frame1, frame2)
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
        flow, confidence = prediction.predict(self.config, self.variables, first[None], second[None])
        if size != full_size:
            flow, confidence = fitting.to_frames(flow, confidence, full_size, full_size, False)
        _refuse_tracing(flow)  # Under `jit`, even constant frames give a traced flow.
        return np.array(with_vertical(flow))[0], None if confidence is None else np.array(confidence)[0]


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _refuse_tracing(*values: Any) -> None:
    if any(map(_is_traced, values)):
        raise InputError(
            "estimator(frame1, frame2) gives NumPy arrays, so jit, vmap and grad cannot trace it. "
            "Use estimator.flow(frames1, frames2)."
        )


def _as_array(frames: Any) -> Array:
    try:
        return jnp.asarray(frames)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"estimator.flow takes arrays of shape (..., height, width, 3), but got {type(frames).__name__}. "
            "For paths and Pillow images, call the estimator itself."
        ) from error
