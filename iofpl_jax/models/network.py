"""What every network here does: encode each frame, then descend from coarse to fine."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Flow, Map
from iofpl_jax.ops.estimate import Estimate

Frames = Float[Array, "batch height width 3"]
Passed = tuple[Flow, Map | None]
"""The flow and the decoder's features that one stage passes on to the next."""

ALL_STAGES = slice(None)


class Options(NamedTuple):
    """See `Network.__call__`."""

    train: bool = False
    backward: bool = True
    probes: list[Array] | None = None
    true_gradient: bool = False


class Descent(NamedTuple):
    estimates: list[Estimate]
    passed: Passed | None
    features: list[Map]
    """The last stage's: its decoder's, and its first frame's."""


class Network(nn.Module):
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
    ) -> list[Estimate]:
        """Estimate flow from coarse to fine.

        Args:
            frame1, frame2: RGB in [0, 1], with sides that are multiples of `config.coarsest_stride`.
            train: normalise by the batch's statistics, and update the running ones.
            backward: False spares a bidirectional model whatever the forward flow does not depend on.
            probes: arrays that are added to each level's logits, or to PWC-Net's flow. Differentiate with respect
                to zeros here to see the gradient that arrives at a level.
            true_gradient: stop no gradient, whatever the config says.
            frozen_encoder: the encoder normalises by its running statistics, also under `train`.
        """
        pyramid = self.encode(jnp.concatenate([frame1, frame2]), train and not frozen_encoder)
        return self.descend(pyramid, Options(train, backward, probes, true_gradient)).estimates

    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """Each frame's features, coarsest first."""
        raise NotImplementedError

    def descend(
        self, pyramid: list[Map], options: Options, part: slice = ALL_STAGES, passed: Passed | None = None
    ) -> Descent:
        """`pyramid` holds all first frames, then all second ones. A `part` of the stages goes on from `passed`."""
        raise NotImplementedError
