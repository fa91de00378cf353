"""One pyramid level (section 3.2). `assembly` chooses its parts."""

import flax.linen as nn
import jax.numpy as jnp

from iofpl_jax import ops
from iofpl_jax.models.layers import Flow, Map
from iofpl_jax.models.parts.decoding import Decode, HandOver
from iofpl_jax.models.parts.filling import Fill
from iofpl_jax.models.parts.heads import Head
from iofpl_jax.models.parts.matching import Match
from iofpl_jax.models.parts.motion import Motion
from iofpl_jax.models.parts.upsampling import Upsampling
from iofpl_jax.ops.estimate import Estimate

LevelOutput = tuple[Estimate, Map, Map | None]
"""The estimate, the features that it was read from, and those for the next level's decoder."""


class PyramidLevel(nn.Module):
    match: Match
    motion: Motion
    decode: Decode
    head: Head
    fill: Fill
    upsampling: Upsampling
    hand_over: HandOver
    radius: int
    stereo: bool

    @nn.compact
    def __call__(
        self, first: Map, second: Map, incoming: Flow, opposite: Flow | None, handover: Map | None, probe: Map | None
    ) -> LevelOutput:
        """Refine the `incoming` flow from `first` to `second`.

        Args:
            first, second: the two frames' features.
            incoming: the coarser level's flow, upsampled.
            opposite: the same for the other direction, if the cues need it.
            handover: the coarser decoder's features, upsampled. None at the coarsest level, which decodes
                its costs alone.
            probe: see `Network`.
        """
        costs = self.match(first, second, incoming)  # Equations 1 to 3.
        inputs = [costs] if handover is None else [costs, first, handover, *self.motion(incoming, opposite)]
        hidden, features = self.decode(inputs)
        logits = self.head(self, features, costs)
        if probe is not None:
            logits += probe

        flow = incoming + ops.density_to_vector(logits, radius=self.radius)
        estimate = self.fill(Estimate(flow, incoming, logits), first, second, features)
        if self.stereo:
            estimate = estimate._replace(flow=jnp.minimum(estimate.flow, 0))
        return self.upsampling.complete(estimate, features), features, self.hand_over(hidden)
