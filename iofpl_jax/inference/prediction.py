"""From a batch of frames of any size to their flow, as pure functions."""

import dataclasses
import math
from functools import partial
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
from iofpl_jax.io.pixels import check_floats, refuse_masked
from iofpl_jax.models import ModelConfig, Variables
from iofpl_jax.models.directions import swap
from iofpl_jax.models.fused import backward_opinion, no_opinion
from iofpl_jax.models.level import Guess, Opinion
from iofpl_jax.models.pyramid import Options, Pyramid
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.sampling import with_vertical

Frames = Float[Array | np.ndarray, "batch height width 3"]
Maps = list[Float[Array, "batch _ _ _"]]

# A refiner's confidence is 1 / (1 + error / this), so that distillation's threshold of 0.95 means half a pixel.
HALF_CONFIDENCE_ERROR = 10.0
_PREDICTING = Options(backward=False, true_gradient=True)
_well_exposed = jax.jit(well_exposed)


def predict(
    config: ModelConfig, variables: Variables, first: Frames, second: Frames, previous: Frames | None = None
) -> Prediction:
    """The flow, with a zero v for stereo, and its confidence, at the frames' size."""

    def compared(*pair: Frames) -> Comparison:
        expose = well_exposed if all(isinstance(frames, np.ndarray) for frames in pair) else _well_exposed
        return Comparison(variables, *(encode(config, variables, frames) for frames in expose(*pair)))

    comparison = compared(first, second)
    opinion = compared(previous, first).opinion if previous is not None and config.fusion_width else None
    flow, confidence = fitting.crop(comparison.forward(opinion), comparison.size)
    return with_vertical(flow), confidence


class Encoded(NamedTuple):
    """A batch of frames as the network sees them. Frames of nearly equal sizes share a `network_size`."""

    config: ModelConfig
    size: Size
    network_size: Size
    maps: Maps


def encode(config: ModelConfig, variables: Variables, frames: Frames) -> Encoded:
    size = (frames.shape[1], frames.shape[2])
    config = dataclasses.replace(fitting.with_depth_for(config, size), remat=False, dtype="float32")
    fitted = fitting.to_network(frames, config)
    return Encoded(config, size, (fitted.shape[1], fitted.shape[2]), _encode(config, variables, fitted))


class Comparison:
    """Runs the coarse levels, which with cues serve both directions. Predictions still need `fitting.crop`."""

    def __init__(self, variables: Variables, first: Encoded, second: Encoded) -> None:
        self.config, self.size = first.config, first.size
        self.variables, self._first, self._second = variables, first, second
        self._guess, self.opinion = _coarse_levels(self.config, variables, first.maps, second.maps)

    def forward(self, previous: Opinion | None = None) -> Prediction:
        """`previous` is the `opinion` of the pair before."""
        return self._finish(self._first, self._second, self._guess, previous)

    def backward(self) -> Prediction:
        if not self.config.cues.names:
            return Comparison(self.variables, self._second, self._first).forward()
        return self._finish(self._second, self._first, _swapped(self.config, self._guess))

    def _finish(self, first: Encoded, second: Encoded, guess: Guess, previous: Opinion | None = None) -> Prediction:
        if guess.opinions:  # One program then serves two frames and three.
            previous = previous or no_opinion(guess.opinions[0])
        outputs = _finest_level(self.config, self.variables, first.maps, second.maps, guess, previous)
        return fitting.enlarge(*outputs, first.network_size, self.size, self.config.align_corners)


@Program
def _encode(config: ModelConfig, variables: Variables, frames: Frames) -> Any:
    return models.build(config).apply(variables, frames, method="encode")


@Program
def _coarse_levels(
    config: ModelConfig, variables: Variables, first: Maps, second: Maps
) -> tuple[Guess, Opinion | None]:
    network, pyramid = _bound(config, variables, first, second)
    guess = network.coarse_levels(pyramid, _PREDICTING)
    return guess, backward_opinion(guess) if config.fusion_width else None


@Program
def _finest_level(
    config: ModelConfig, variables: Variables, first: Maps, second: Maps, guess: Guess, previous: Opinion | None
) -> Prediction:
    network, pyramid = _bound(config, variables, first, second)
    finest = network.level(len(config.passes) - 1, pyramid, guess, _PREDICTING._replace(previous=previous))
    return _prediction(config, finest.estimate)


@Program
def _swapped(_config: ModelConfig, guess: Guess) -> Guess:
    return jax.tree.map(swap, guess)


def _bound(config: ModelConfig, variables: Variables, first: Maps, second: Maps) -> tuple[Pyramid, Maps]:
    network: Any = models.build(config).bind(variables)
    return network, [jnp.concatenate(both) for both in zip(first, second, strict=True)]


@partial(jax.jit, static_argnames=("config", "backward"))
def finest_estimate(
    config: ModelConfig, variables: Variables, frame1: Frames, frame2: Frames, backward: bool = False
) -> Prediction:
    """All of the above in one piece, for frames that fit the network."""
    estimates: Any = models.build(config).apply(variables, frame1, frame2, backward=backward, true_gradient=True)
    return _prediction(config, estimates[-1])


def _prediction(config: ModelConfig, finest: Estimate) -> Prediction:
    """The flow, and its confidence if the model has a refiner or a density."""
    flow = finest.finest_flow[..., : config.result_components]
    confidence = None
    if finest.quality is not None:
        confidence = jax.nn.sigmoid(finest.quality + math.log(HALF_CONFIDENCE_ERROR))
    elif finest.logits is not None:
        confidence = ops.confidence(finest.logits, radius=config.radius)
    return without_stray_signs((flow, confidence)) if config.signed_disparity else (flow, confidence)


def as_batch(frames: Shaped[Array | np.ndarray, "..."], name: str) -> Frames:
    """Floats in [0, 1], with one leading axis. The values of a traced array cannot be checked."""
    if frames.ndim < 3 or frames.shape[-1] != 3 or 0 in frames.shape:
        raise InputError(f"{name} has shape {frames.shape}, but must be (..., height, width, 3) and not empty.")
    refuse_masked(frames, name)
    frames = (np.asarray(frames) if isinstance(frames, np.ndarray) else frames).reshape(-1, *frames.shape[-3:])
    if frames.dtype in (np.uint8, np.uint16):
        return frames.astype(np.float32) / np.float32(np.iinfo(frames.dtype).max)
    if not jnp.issubdtype(frames.dtype, jnp.floating):
        raise InputError(f"{name} is {frames.dtype}, whose range is unclear. Use uint8, uint16 or floats in [0, 1].")
    frames = frames.astype(np.float32)
    if not isinstance(frames, jax.core.Tracer) and getattr(frames, "is_fully_addressable", True):
        check_floats(np.asarray(frames), name)  # JAX's extremes may ignore a NaN.
    return frames
