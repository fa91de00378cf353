"""The pyramid flow network (section 3.1): HD³, and with the paper's switches on, IOFPL."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.encoders import encoder_for
from iofpl_jax.models.layers import Layers, Map
from iofpl_jax.models.level import LevelOutput
from iofpl_jax.models.network import ALL_STAGES, Descent, Frames, Network, Options, Passed
from iofpl_jax.ops.estimate import Estimate

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)


class Stage(NamedTuple):
    """One step from coarse to fine."""

    scale: int
    """Which of the encoder's maps it matches. 0 is the coarsest."""
    level: Callable[..., LevelOutput]
    pass_on: Callable[[Estimate, Map | None], Passed]
    """Brings the level's flow and handover to the next stage's grid."""


class Pyramid(Network):
    stages: Callable[[ModelConfig, Layers], list[Stage]]

    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        return encoder_for(self.config, Layers.of(self.config, train))(normalise(frames))

    @nn.compact
    def descend(
        self, pyramid: list[Map], options: Options, part: slice = ALL_STAGES, passed: Passed | None = None
    ) -> Descent:
        config = self.config
        stages = self.stages(config, Layers.of(config, options.train, options.true_gradient))
        flow, handover = passed or (jnp.zeros((*pyramid[0].shape[:3], config.components), jnp.float32), None)

        estimates, last_features = [], []
        for index, stage in [*enumerate(stages)][part]:
            features = pyramid[stage.scale]
            inputs = (features, swap(features), flow, swap(flow) if config.cues.names else None, handover)
            # The cues keep the backward direction alive as far as the finest level's input.
            if not (config.bidirectional and (options.backward or (config.cues.names and index < len(stages) - 1))):
                inputs = jax.tree.map(lambda x: x[: len(pyramid[0]) // 2], inputs)

            estimate, decoded, handover = stage.level(*inputs, options.probes[index] if options.probes else None)
            estimates.append(estimate)
            last_features = [decoded, inputs[0]]

            flow, handover = stage.pass_on(estimate, handover)
            if config.stop_gradient and not options.true_gradient:
                flow = jax.lax.stop_gradient(flow)  # Section 3.3.
        return Descent(estimates, (flow, handover), last_features)


def normalise(frames: Frames) -> Frames:
    return (frames - _IMAGENET_MEAN) / _IMAGENET_DEVIATION


def swap(both: Float[Array, "batch ..."]) -> Float[Array, "batch ..."]:
    """Exchange the halves of a batch that holds all first frames, then all second frames."""
    return jnp.concatenate(jnp.split(both, 2)[::-1])
