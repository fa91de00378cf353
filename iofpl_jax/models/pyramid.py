"""The pyramid flow network (section 3.1): HD³ or PWC-Net, and with the paper's switches on, IOFPL."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax.models import directions
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.encoders import encoder_for, standardize
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelInputs, LevelOutput
from iofpl_jax.ops.arrays import Frames, Map
from iofpl_jax.ops.estimate import Estimate


class Options(NamedTuple):
    """See `Pyramid.__call__`."""

    train: bool = False
    backward: bool = True
    probes: list[Array] | None = None
    true_gradient: bool = False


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
    ) -> list[Estimate]:
        """Estimate flow from coarse to fine.

        Args:
            frame1, frame2: RGB in [0, 1], with sides that are multiples of `config.coarsest_stride`.
            train: normalise by the batch's statistics, and update the running ones.
            backward: a bidirectional model's estimates then hold all forward flows, and after them all backward ones.
                False gives the forward ones alone, and spares whatever they do not depend on.
            probes: arrays that are added to each level's logits, or to PWC-Net's flow. Differentiate with respect
                to zeros here to see the gradient that arrives at a level.
            true_gradient: stop no gradient, whatever the config says.
            frozen_encoder: the encoder normalises by its running statistics, also under `train`.
        """
        options = Options(train, backward, probes, true_gradient)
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

    def first_guess(self, pyramid: list[Map]) -> Guess:
        return Guess(jnp.zeros((*pyramid[0].shape[:3], self.config.components), jnp.float32), None)

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Guess, options: Options) -> LevelOutput:
        """Refine the coarser level's `guess`. `pyramid` holds all first frames, then all second ones."""
        config = self.config
        level = self.level_for(config, Layers.of(config, options.train, options.true_gradient), index)
        inputs = directions.inputs_of(config, index, pyramid, guess, options.backward)
        probe = options.probes[index] if options.probes else None
        estimate, features, (flow, handover) = level(inputs._replace(probe=probe))

        if config.stop_gradient and not options.true_gradient:
            flow = jax.lax.stop_gradient(flow)  # Section 3.3.
        return LevelOutput(estimate, features, Guess(flow, handover))
