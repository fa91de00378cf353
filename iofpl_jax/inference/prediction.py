"""From a batch of frames of any size to their flow, as pure functions."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from iofpl_jax import models, ops
from iofpl_jax.errors import InputError
from iofpl_jax.inference import fitting
from iofpl_jax.inference.fitting import Prediction, Size
from iofpl_jax.inference.programs import Program
from iofpl_jax.inference.views import without_stray_signs
from iofpl_jax.io.exposure import well_exposed
from iofpl_jax.io.pixels import Frames, check_floats, refuse_masked, scaled
from iofpl_jax.models import ModelConfig, Variables
from iofpl_jax.models.level import Guess
from iofpl_jax.models.pyramid import Options, Pyramid
from iofpl_jax.ops.arrays import swap
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.sampling import with_vertical
from iofpl_jax.small.fused import no_recollection

Maps = list[Float[Array, "batch _ _ _"]]

# A refiner's confidence is 1 / (1 + error / this), so that distillation's threshold of 0.95 means half a pixel.
HALF_CONFIDENCE_ERROR = 10.0
_PREDICTING = Options(backward=False, true_gradient=True)
_well_exposed = jax.jit(well_exposed)


def predict(
    config: ModelConfig, variables: Variables, first: Frames, second: Frames, previous: Frames | None = None
) -> Prediction:
    """The flow, with a zero v for stereo, and its confidence, at the frames' size."""
    comparison = compare(config, variables, first, second)
    earlier = compare(config, variables, previous, first) if previous is not None and config.takes_previous else None
    flow, confidence = fitting.crop(comparison.forward(earlier and earlier.recollection), comparison.size)
    return with_vertical(flow), confidence


def flow_of(config: ModelConfig, variables: Variables, frames: list[Frames]) -> Array:
    """For the frames that `predict` takes, in any of their types and with any leading axes."""
    flow, _ = predict(config, variables, *map(_as_batch, frames))
    return flow.reshape(*frames[0].shape[:-1], 2)


def compare(config: ModelConfig, variables: Variables, first: Frames, second: Frames) -> "Comparison":
    expose = well_exposed if isinstance(first, np.ndarray) and isinstance(second, np.ndarray) else _well_exposed
    return Comparison(variables, *(encode(config, variables, frames) for frames in expose(first, second)))


class Encoded(NamedTuple):
    """A batch of frames as the network sees them. Frames of nearly equal sizes share a `network_size`."""

    config: ModelConfig
    size: Size
    network_size: Size
    maps: Maps


def encode(config: ModelConfig, variables: Variables, frames: Frames) -> Encoded:
    size = (frames.shape[1], frames.shape[2])
    config = _for_predicting(config, size)
    fitted = fitting.to_network(frames, config)
    return Encoded(config, size, (fitted.shape[1], fitted.shape[2]), _encode(config, variables, fitted))


@functools.lru_cache(maxsize=64)
def _for_predicting(config: ModelConfig, size: Size) -> ModelConfig:
    return dataclasses.replace(config.for_size(size), remat=False, dtype="float32")


class Comparison:
    """The one route to the network. It runs the coarse levels, which with cues serve both directions.

    Predictions still need `fitting.crop`.
    """

    def __init__(self, variables: Variables, first: Encoded, second: Encoded) -> None:
        self.config, self.size = first.config, first.size
        self.variables, self._first, self._second = variables, first, second
        self._guess, self.recollection = _coarse_levels(self.config, variables, first.maps, second.maps)

    def forward(self, earlier: Any = None) -> Prediction:
        """`earlier` is the `recollection` of the pair before."""
        return self._finish(self._first, self._second, self._guess, earlier)

    def backward(self) -> Prediction:
        if not self.config.cues.names:
            return Comparison(self.variables, self._second, self._first).forward()
        return self._finish(self._second, self._first, _swapped(self.config, self._guess))

    def _finish(self, first: Encoded, second: Encoded, guess: Guess | None, earlier: Any = None) -> Prediction:
        if self.config.takes_previous:  # One program then serves two frames and three.
            earlier = earlier or no_recollection(guess)
        outputs = _finest_level(self.config, self.variables, first.maps, second.maps, guess, earlier)
        return fitting.enlarge(*outputs, first.network_size, self.size, self.config.align_corners)


@Program
def _encode(config: ModelConfig, variables: Variables, frames: Frames) -> Any:
    return models.build(config).apply(variables, frames, method="encode")


@Program
def _coarse_levels(config: ModelConfig, variables: Variables, first: Maps, second: Maps) -> tuple[Guess | None, Any]:
    network, pyramid = _bound(config, variables, first, second)
    guess = network.coarse_levels(pyramid, _PREDICTING)
    return guess, network.recollection(guess)


@Program
def _finest_level(
    config: ModelConfig, variables: Variables, first: Maps, second: Maps, guess: Guess | None, earlier: Any
) -> Prediction:
    network, pyramid = _bound(config, variables, first, second)
    finest, _ = network.level(len(config.passes) - 1, pyramid, guess, _PREDICTING._replace(earlier=earlier))
    return _prediction(config, finest)


@Program
def _swapped(_config: ModelConfig, guess: Guess | None) -> Guess | None:
    return jax.tree.map(swap, guess)


def _bound(config: ModelConfig, variables: Variables, first: Maps, second: Maps) -> tuple[Pyramid, Maps]:
    network: Any = models.build(config).bind(variables)
    return network, [jnp.concatenate(both) for both in zip(first, second, strict=True)]


def _prediction(config: ModelConfig, finest: Estimate) -> Prediction:
    """The flow, and its confidence if the model has a refiner or a density."""
    flow = finest.finest_flow[..., : config.result_components]
    confidence = None
    if finest.quality is not None:
        confidence = jax.nn.sigmoid(finest.quality + math.log(HALF_CONFIDENCE_ERROR))
    elif finest.logits is not None:
        confidence = ops.confidence(finest.logits, radius=config.radius)
    return (
        without_stray_signs((flow, confidence)) if config.components > config.result_components else (flow, confidence)
    )


def check_frames(frames: Shaped[Array | np.ndarray, "..."], name: str) -> None:
    """The values of a traced array cannot be checked."""
    if frames.ndim < 3 or frames.shape[-1] != 3 or 0 in frames.shape:
        raise InputError(f"{name} has shape {frames.shape}, but must be (..., height, width, 3) and not empty.")
    refuse_masked(frames, name)
    if frames.dtype in (np.uint8, np.uint16):
        return
    if not jnp.issubdtype(frames.dtype, jnp.floating):
        raise InputError(f"{name} is {frames.dtype}, whose range is unclear. Use uint8, uint16 or floats in [0, 1].")
    if not isinstance(frames, jax.core.Tracer) and getattr(frames, "is_fully_addressable", True):
        check_floats(np.asarray(frames, np.float32), name)  # JAX's extremes may ignore a NaN.


def _as_batch(frames: Shaped[Array | np.ndarray, "..."]) -> Frames:
    """Floats in [0, 1], with one leading axis."""
    frames = (np.asarray(frames) if isinstance(frames, np.ndarray) else frames).reshape(-1, *frames.shape[-3:])
    return scaled(frames) if frames.dtype in (np.uint8, np.uint16) else frames.astype(np.float32)
