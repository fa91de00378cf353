"""Subtitles and logos stand still, in strokes too thin for any level's cells."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax import ops
from iofpl_jax.losses.level import PerImage, Pixels, Supervision, mean_where
from iofpl_jax.losses.pixel import endpoint_error, softplus, upsampled_loss
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.alignment import Plane
from iofpl_jax.ops.arrays import Flow, Mask, depth_to_space
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import smooth
from iofpl_jax.ops.pointwise import compress

_MISMATCH_GAIN, _LOGIT_GAIN = 16.0, 4.0
_STILL = 0.25  # In pixels.
_CAUTION = 2.0  # What it costs to stop a moving pixel, against missing a still one.


class Stillness(NamedTuple):
    """A `StillGate`'s verdict on each pixel of the flow `moving`. Positive means that it stands still."""

    logit: Pixels
    moving: Flow

    @property
    def is_open(self) -> Mask:
        """Where the verdict counts. A slow drift must not be rounded to zero."""
        return (self.moving * self.moving).sum(-1) > 1

    def loss(self, supervision: Supervision) -> PerImage:
        """A cross-entropy, weighed by what the choice changes. Through the flow's loss, the gate would shut."""
        (target, known), power = supervision.target_for(self.moving), supervision.config.error_power
        still = jnp.zeros_like(target)
        gain = upsampled_loss(self.moving, target, power=power) - upsampled_loss(still, target, power=power)
        sign = jnp.where(endpoint_error(still, target) < _STILL, 1, -1)
        weight = self.is_open * jnp.maximum(sign * jax.lax.stop_gradient(gain), 0) / jnp.where(sign > 0, _CAUTION, 1)
        return mean_where(weight * softplus(-sign * self.logit), known)


class StillGate(nn.Module):
    """Gives zero flow to the pixels that it explains and the refined flow does not.

    It reads the grey frames and nothing that is learned. The levels find it better to overlook such strokes, and their
    features lose them.
    """

    layers: Layers
    width: int

    @nn.compact
    def __call__(self, estimate: Estimate, first: Plane, second: Plane) -> Estimate:
        assert estimate.quality is not None
        layers, flow = self.layers, estimate.finest_flow
        moving = layers.detached(flow)
        mismatches = (jnp.abs(first - other) for other in (second, ops.warp(second, moving, border="edge")))
        seen = [first - smooth(first), *(compress(mismatch, _MISMATCH_GAIN) - 1 for mismatch in mismatches)]
        hidden = layers.unit(layers.join(seen), self.width, 4, "conv1", stride=2)
        hidden = layers.unit(hidden, self.width, 3, "conv2", hidden, dilation=2)
        logit = _LOGIT_GAIN * depth_to_space(layers.head(hidden, 1, "logits", np.full(4, -1.5)), 2)[..., 0]

        stillness = Stillness(logit, moving)
        is_still = stillness.is_open & (logit > 0)
        return estimate._replace(
            upsampled=jnp.where(is_still[..., None], 0, flow),
            quality=jnp.where(is_still, layers.detached(logit), estimate.quality),
            auxiliary=(*estimate.auxiliary, stillness),
        )
