"""An addition for small models: subtitles and logos stand still, in strokes too thin for any level's cells."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from iofpl_jax import ops
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.alignment import Plane
from iofpl_jax.ops.estimate import Estimate, Stillness
from iofpl_jax.ops.filters import smooth
from iofpl_jax.ops.pointwise import compress
from iofpl_jax.ops.resizing import depth_to_space

_MISMATCH_GAIN, _LOGIT_GAIN = 16.0, 4.0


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
            stillness=stillness,
        )
