"""The pyramid flow network (section 3.1): HD³ or PWC-Net, and with the paper's switches on, IOFPL."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax.errors import InputError
from iofpl_jax.models import directions
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.encoders import encoder_for, standardize
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelInputs, LevelOutput, Opinion
from iofpl_jax.ops.arrays import Frames, Map
from iofpl_jax.ops.estimate import Estimate


class Options(NamedTuple):
    """See `build`."""

    train: bool = False
    backward: bool = True
    probes: list[Array] | None = None
    true_gradient: bool = False
    previous: Opinion | None = None


class Pyramid(nn.Module):
    config: ModelConfig
    level_for: Callable[[ModelConfig, Layers, int], Callable[[LevelInputs], LevelOutput]]

    def __call__(
        self,
        frame1: Frames,
        frame2: Frames,
        *,
        train: bool = False,
        backward: bool = True,
        probes: list[Array] | None = None,
        true_gradient: bool = False,
        frozen_encoder: bool = False,
        previous: Frames | None = None,
    ) -> list[Estimate]:
        """Estimate flow from coarse to fine. `build` explains the options."""
        _check_frames(self.config, frame1, frame2)
        options = Options(train, backward, probes, true_gradient)
        if previous is not None:
            _check_frames(self.config, previous, frame1)
            opinion = self.look_back(previous, frame1)
            options = options._replace(previous=opinion if true_gradient else jax.lax.stop_gradient(opinion))
        pyramid = self.encode(jnp.concatenate([frame1, frame2]), train and not frozen_encoder)

        estimates, guess = [], self.first_guess(pyramid)
        for index in range(len(self.config.passes)):
            estimate, _, guess = self.level(index, pyramid, guess, options)
            estimates.append(estimate)
        return directions.alike(estimates)

    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """Each frame's features, coarsest first."""
        encoder = encoder_for(self.config, Layers.of(self.config, train))
        return encoder(frames if self.config.family == "pwc" else standardize(frames))

    def look_back(self, previous: Frames, frame1: Frames) -> Opinion | None:
        """Only a model with fusion has a use for the frame before."""
        return None

    def coarse_levels(self, pyramid: list[Map], options: Options) -> Guess:
        """All but the finest."""
        guess = self.first_guess(pyramid)
        for index in range(len(self.config.passes) - 1):
            guess = self.level(index, pyramid, guess, options).guess
        return guess

    def first_guess(self, pyramid: list[Map]) -> Guess:
        return Guess(jnp.zeros((*pyramid[0].shape[:3], self.config.components), jnp.float32), None)

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Guess, options: Options) -> LevelOutput:
        """Refine the coarser level's `guess`. `pyramid` holds all first frames, then all second ones."""
        config = self.config
        level = self.level_for(config, Layers.of(config, options.train, options.true_gradient), index)
        inputs = directions.inputs_of(config, index, pyramid, guess, options.backward)
        probe = options.probes[index] if options.probes else None
        estimate, features, (flow, handover, *_) = level(inputs._replace(probe=probe))

        if config.stop_gradient and not options.true_gradient:
            flow = jax.lax.stop_gradient(flow)  # Section 3.3.
        return LevelOutput(estimate, features, Guess(flow, handover))


def _check_frames(config: ModelConfig, frame1: Frames, frame2: Frames) -> None:
    shape, multiple = frame1.shape, config.coarsest_stride
    if shape != frame2.shape or len(shape) != 4 or shape[3] != 3:
        raise InputError(f"The model needs two arrays of shape (pairs, H, W, 3), but got {shape} and {frame2.shape}.")
    if shape[1] % multiple or shape[2] % multiple or 0 in shape:
        raise InputError(
            f"This model needs frames whose sides are multiples of {multiple}, but got {shape}. Crop or pad them, or "
            "use Estimator(config, variables).flow, which takes any size."
        )
    if not all(jnp.issubdtype(frames.dtype, jnp.floating) for frames in (frame1, frame2)):
        raise InputError(f"The model needs floats in [0, 1], but got {frame1.dtype} and {frame2.dtype}. Divide by 255.")
