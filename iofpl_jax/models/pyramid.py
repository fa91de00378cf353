"""The pyramid flow network as a Flax module: it encodes the frames, and gives each level its inputs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax import own
from iofpl_jax.errors import InputError
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.encoders import encoder_for, standardize
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, Level, LevelInputs, coarse_to_fine
from iofpl_jax.models.pwc import PwcLevel
from iofpl_jax.ops.arrays import Frames, Map, swap
from iofpl_jax.ops.estimate import Estimate


class Options(NamedTuple):
    """See `build`."""

    train: bool = False
    backward: bool = True
    probes: list[Array] | None = None
    true_gradient: bool = False
    earlier: Any = None
    """The `recollection` of the pair before."""


class Pyramid(nn.Module):
    """Both directions share one batch: all first frames and then all second ones, or all forward and all backward."""

    config: ModelConfig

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
        options = Options(train, backward, probes, true_gradient)
        if previous is not None and self.config.takes_previous:
            before = self.encode(both_frames(self.config, previous, frame1))
            earlier = self.recollection(self.coarse_levels(before, Options(true_gradient=True)))
            options = options._replace(earlier=earlier if true_gradient else jax.lax.stop_gradient(earlier))
        pyramid = self.encode(both_frames(self.config, frame1, frame2), train and not frozen_encoder)
        estimates, _ = self._levels(pyramid, options, len(self.config.passes))
        return jax.tree.map(lambda array: array[: estimates[-1].flow.shape[0]], estimates)  # The same directions.

    def coarse_levels(self, pyramid: list[Map], options: Options) -> Guess | None:
        """The guess for the finest level."""
        return self._levels(pyramid, options, len(self.config.passes) - 1)[1]

    def _levels(self, pyramid: list[Map], options: Options, count: int) -> tuple[list[Estimate], Guess | None]:
        shares = [0.0] * count if options.true_gradient else self.config.stopped_shares[:count]
        return coarse_to_fine(lambda index, guess: self.level(index, pyramid, guess, options), shares)

    def recollection(self, guess: Guess | None) -> Any:
        """What one pair's `coarse_levels` tell the next pair of a clip. The paper's model keeps nothing."""
        return None

    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """Each frame's features, coarsest first."""
        encoder = self.encoder(Layers.of(self.config, train))
        return encoder(frames if self.config.family == "pwc" else standardize(frames))

    def encoder(self, layers: Layers) -> Callable[[Frames], list[Map]]:
        return encoder_for(self.config, layers)

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Guess | None, options: Options) -> tuple[Estimate, Guess]:
        """Refine the coarser level's `guess`, in both directions if the backward flow or a later cue needs that."""
        config, inputs = self.config, self.inputs(pyramid[self.config.passes[index]], guess)
        if not (config.bidirectional and (options.backward or (config.cues.names and index < len(config.passes) - 1))):
            inputs = jax.tree.map(lambda array: array[: inputs.first.shape[0] // 2], inputs)
        level = self.level_module(index, Layers.of(config, options.train, options.true_gradient))
        return level(inputs._replace(probe=options.probes[index] if options.probes else None))

    def inputs(self, features: Map, guess: Guess | None) -> LevelInputs:
        flow, handover, _ = guess or Guess(jnp.zeros((*features.shape[:3], self.config.components), jnp.float32))
        return LevelInputs(features, swap(features), flow, swap(flow) if self.config.cues.names else None, handover)

    def level_module(self, index: int, layers: Layers) -> Level:
        kind = level_class(self.config, PwcLevel if self.config.family == "pwc" else Level)
        return layers.recomputed(kind)(self.config, layers, index, name=f"level{index}")


def level_class(config: ModelConfig, built_in: Any) -> type[Level]:
    """Someone's own level keeps the steps of `built_in` that it does not replace."""
    found = own.find("model.level", config.level)
    return _combined(config.level, found.part, built_in) if found else built_in


@functools.cache
def _combined(name: str, mine: Any, built_in: Any) -> type[Level]:
    if not (isinstance(mine, type) and issubclass(mine, Level)):
        raise InputError(f"The level {name!r} must be a subclass of models.Level, but is {mine!r}.")
    return mine if issubclass(mine, built_in) else type(mine.__name__, (mine, built_in), {})


def both_frames(config: ModelConfig, frame1: Frames, frame2: Frames) -> Frames:
    """In one batch, once they are seen to suit the model."""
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
    return jnp.concatenate([frame1, frame2])
