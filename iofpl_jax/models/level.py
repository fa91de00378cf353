"""One pyramid level (section 3.2). `assembly` chooses its parts."""

from typing import NamedTuple

import flax.linen as nn

from iofpl_jax import ops
from iofpl_jax.models.parts.decoding import Decode, HandOver
from iofpl_jax.models.parts.filling import Fill
from iofpl_jax.models.parts.heads import Head
from iofpl_jax.models.parts.matching import Match
from iofpl_jax.models.parts.motion import Motion
from iofpl_jax.models.parts.upsampling import Upsampling
from iofpl_jax.ops.arrays import Flow, Map, larger
from iofpl_jax.ops.estimate import Estimate


class Opinion(NamedTuple):
    """A flow for `Fusion` to choose from, and features that tell how far to trust it."""

    flow: Flow
    notes: Map


class Guess(NamedTuple):
    """What a level passes to the next, on that one's grid: its flow, and its decoder's features."""

    flow: Flow
    handover: Map | None
    opinions: tuple[Opinion, ...] = ()
    opposite: Flow | None = None
    """For the cues, in place of the other direction's `flow`."""


class LevelInputs(NamedTuple):
    first: Map
    second: Map
    incoming: Flow
    """The coarser level's flow from `first` to `second`."""
    opposite: Flow | None
    """The same for the other direction, if the cues need it."""
    handover: Map | None
    """None at the coarsest level, which decodes its costs alone."""
    probe: Map | None = None

    def probed(self, output: Map) -> Map:
        """A probe may cover the forward direction alone."""
        return output if self.probe is None else output.at[: len(self.probe)].add(self.probe)


class LevelOutput(NamedTuple):
    estimate: Estimate
    features: Map
    """Those that the estimate was read from."""
    guess: Guess


class PyramidLevel(nn.Module):
    match: Match
    motion: Motion
    decode: Decode
    head: Head
    fill: Fill
    upsampling: Upsampling
    hand_over: HandOver
    radius: int
    leftward: bool
    """Whether the flow is a disparity that is never negative."""

    @nn.compact
    def __call__(self, inputs: LevelInputs) -> LevelOutput:
        first, second, incoming, opposite, handover, _ = inputs
        costs = self.match(first, second, incoming)  # Equations 1 to 3.
        seen = [costs] if handover is None else [costs, first, handover, *self.motion(incoming, opposite)]
        hidden, features = self.decode(seen)
        logits = inputs.probed(self.head(self, features, costs))

        flow = incoming + ops.density_to_vector(logits, radius=self.radius)
        estimate = self.fill(Estimate(flow, incoming, logits), first, second, features)
        if self.leftward:
            estimate = estimate._replace(flow=-larger(-estimate.flow, 0.0))
        estimate = self.upsampling.complete(estimate, features)
        return LevelOutput(estimate, features, Guess(self.upsampling.doubled(estimate), self.hand_over(hidden)))
