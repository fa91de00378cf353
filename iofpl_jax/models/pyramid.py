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
from iofpl_jax.models.layers import Flow, Layers, Map
from iofpl_jax.models.level import LevelOutput
from iofpl_jax.ops.estimate import Estimate

Frames = Float[Array, "batch height width 3"]

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)


class Stage(NamedTuple):
    """One step from coarse to fine."""

    scale: int
    """Which of the encoder's maps it matches. 0 is the coarsest."""
    level: Callable[..., LevelOutput]
    pass_on: Callable[[Estimate, Map | None], tuple[Flow, Map | None]]
    """Brings the level's flow and handover to the next stage's grid."""


class Pyramid(nn.Module):
    config: ModelConfig
    stages: Callable[[ModelConfig, Layers], list[Stage]]

    def __call__(
        self,
        frame1: Frames,
        frame2: Frames,
        *,
        train: bool = False,
        backward: bool = True,
        probes: list[Array] | None = None,
        true_gradient: bool = False,
    ) -> list[Estimate]:
        """Estimate flow from coarse to fine.

        Args:
            frame1, frame2: RGB in [0, 1], with sides that are multiples of `config.coarsest_stride`.
            train: normalise by the batch's statistics, and update the running ones.
            backward: False spares a bidirectional model whatever the forward flow does not depend on.
            probes: arrays that are added to each level's logits. Differentiate with respect to zeros here
                to see the gradient that arrives at a level.
            true_gradient: stop no gradient, whatever the config says.
        """
        frames = (jnp.concatenate([frame1, frame2]) - _IMAGENET_MEAN) / _IMAGENET_DEVIATION
        return self.descend(frames, Layers.of(self.config, train), backward, probes, true_gradient)[0]

    @nn.compact
    def descend(
        self, frames: Frames, layers: Layers, backward: bool, probes: list[Array] | None, true_gradient: bool
    ) -> tuple[list[Estimate], list[Map]]:
        """Each stage's estimate, and the finest one's features: its decoder's and its first frame's."""
        config, stages = self.config, self.stages(self.config, layers)
        pyramid = encoder_for(config, layers)(frames)
        flow, handover = jnp.zeros((*pyramid[0].shape[:3], config.components)), None

        estimates: list[Estimate] = []
        for index, stage in enumerate(stages):
            features = pyramid[stage.scale]
            inputs = (features, swap(features), flow, swap(flow) if config.cues.names else None, handover)
            # The cues keep the backward direction alive as far as the finest level's input.
            if not (config.bidirectional and (backward or (config.cues.names and index < len(stages) - 1))):
                inputs = jax.tree.map(lambda x: x[: len(frames) // 2], inputs)

            estimate, decoded, handover = stage.level(*inputs, probes[index] if probes else None)
            estimates.append(estimate)

            flow, handover = stage.pass_on(estimate, handover)
            if config.stop_gradient and not true_gradient:
                flow = jax.lax.stop_gradient(flow)  # Section 3.3.
        return estimates, [decoded, inputs[0]]


def swap(both: Float[Array, "batch ..."]) -> Float[Array, "batch ..."]:
    """Exchange the halves of a batch that holds all first frames, then all second frames."""
    return jnp.concatenate(jnp.split(both, 2)[::-1])
