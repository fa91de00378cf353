"""One pyramid level, and the passage from level to level: section 3 of the paper, from top to bottom."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from iofpl_jax import ops, own
from iofpl_jax.errors import InputError
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.decoders import ContextDecoder, ResidualDecoder
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.arrays import Flow, Map, larger
from iofpl_jax.ops.estimate import Estimate


class LevelInputs(NamedTuple):
    """What a `Level` is given. All are maps (B, h, w, ...) on its grid, and flow is in that grid's pixels.

    Attributes:
        first, second: the two frames' features.
        incoming: the coarser level's flow from `first` to `second`. It is zero at the coarsest level.
        opposite: the same from `second` to `first`, or None without cues.
        handover: the coarser decoder's features, or None at the coarsest level.
        probe: what a study adds to the logits, to see the gradient that arrives there.

    >>> features, still = jnp.ones((1, 4, 6, 8)), jnp.zeros((1, 4, 6, 2))
    >>> LevelInputs(features, features, incoming=still).handover is None
    True
    """

    first: Map
    second: Map
    incoming: Flow
    opposite: Flow | None = None
    handover: Map | None = None
    probe: Map | None = None

    def probed(self, output: Map) -> Map:
        """`output` plus any probe, which may cover the forward direction alone."""
        return output if self.probe is None else output.at[: len(self.probe)].add(self.probe)


class Guess(NamedTuple):
    """What a level passes to the next, on that one's grid.

    Attributes:
        flow: the level's own, upsampled.
        handover: its decoder's features, upsampled.
        memo: anything else that a network keeps for its later levels.

    >>> Guess(jnp.zeros((1, 4, 6, 2))).handover is None
    True
    """

    flow: Flow
    handover: Map | None = None
    memo: Any = None


class Level(nn.Module):
    """One pyramid level. Each step is a method, which a subclass can replace: see `own.level`.

    Attributes:
        config: the model's settings.
        layers: makes convolutions and normalisations as the model has them. Call it within any of the steps.
        index: 0 is the coarsest level.

    >>> class Sharper(Level):
    ...     def logits(self, features, costs):
    ...         return 2 * super().logits(features, costs)
    """

    config: ModelConfig
    layers: Layers
    index: int

    @nn.compact
    def __call__(self, inputs: LevelInputs) -> tuple[Estimate, Guess]:
        """This level's estimate from its `inputs`, and its guess for the next level."""
        costs = self.layers.norm(self.cost_volume(inputs.first, inputs.second, inputs.incoming), "costs_norm")
        hidden, features = self.decode(self.decoder_inputs(inputs, costs))
        logits = inputs.probed(self.logits(features, costs))
        estimate = self.estimate(inputs, logits, features)
        return estimate, Guess(self.upsample(estimate), None if self.is_finest else self.hand_over(hidden))

    @property
    def is_finest(self) -> bool:
        """Whether no level follows this one."""
        return self.index == self.config.levels - 1

    def cost_volume(self, first: Map, second: Map, flow: Flow) -> Map:
        """How well each pixel x of `first` matches `second`, for each offset δ around where `flow` points (3.2).

            warping, equation 1:    V(x, δ) = first(x) · second(x + δ + F(x + δ))
            sampling, equation 2:   V(x, δ) = first(x) · second(x + δ + F(x))
            with SAD, equation 3:   V(x, δ) = ‖first(x) − second(x + δ + F(x))‖₁

        Each is divided by the number of channels.
        To edit these, set `model.plain_cost_volume`, and change `plain_costs` in ops/cost_volumes.py.
        """
        config = self.config
        if found := own.find("model.cost", config.cost):
            return _checked(config, first, found.part(first, second, flow, config.radius))
        return ops.cost_volume(
            first,
            second,
            flow,
            config.radius,
            mode="sample" if config.sampling else "warp",
            distance="sad" if config.sad else "correlation",
            implementation="reference" if config.plain_cost_volume else "auto",
        )

    def cues(self, incoming: Flow, opposite: Flow | None) -> list[Map]:
        """The incoming flow, and what the opposite direction's says about it (3.4, and supplement B)."""
        if opposite is None:
            return [incoming]
        cues = ops.flow_cues(incoming, opposite)
        return [incoming, *(getattr(cues, name) for name in self.config.cues.names)]

    def decoder_inputs(self, inputs: LevelInputs, costs: Map) -> list[Map]:
        """The maps that the decoder reads. At the coarsest level, those are the costs alone."""
        if inputs.handover is None:
            return [costs]
        return [costs, inputs.first, inputs.handover, *self.cues(inputs.incoming, inputs.opposite)]

    def decode(self, maps: list[Map]) -> tuple[Map, Map]:
        """The decoder's features, raw and activated."""
        config, layers, joined = self.config, self.layers, self.layers.join(maps)
        if self.is_finest and config.context:
            features = ContextDecoder(layers, config.decoder_width, name="decoder")(joined)
            return features, features
        aggregate = config.decoder == "hda"
        hidden = ResidualDecoder(layers, config.decoder_width, config.decoder_blocks, aggregate, name="decoder")(joined)
        return hidden, layers.norm_activate(hidden, "logits_input_norm")

    def logits(self, features: Map, costs: Map) -> Map:
        """The match density, with one logit for each offset of the search window."""
        return self.layers.head(features, 1, "logits", bias=np.zeros(self.config.offsets))

    def estimate(self, inputs: LevelInputs, logits: Map, features: Map) -> Estimate:
        """Density to vector: the mean of the heaviest 2×2 offsets corrects the incoming flow."""
        flow = inputs.incoming + ops.density_to_vector(logits, radius=self.config.radius)
        return Estimate(self.admissible(flow), inputs.incoming, logits, features=features)

    def admissible(self, flow: Flow) -> Flow:
        """Stereo's flow is minus a disparity, and so never positive."""
        return -larger(-flow, 0.0) if self.config.components == 1 else flow

    def upsample(self, estimate: Estimate) -> Flow:
        """The flow on the next level's grid, and in its pixels."""
        height, width = estimate.flow.shape[1:3]
        return ops.resize_flow(estimate.flow, (2 * height, 2 * width), align_corners=self.config.align_corners)

    def hand_over(self, hidden: Map) -> Map:
        """The decoder's features on the next level's grid."""
        hidden = self.layers.norm_activate(hidden, "handover_input_norm")
        return self.layers.unit(hidden, self.config.handover_channels, 4, "handover", transposed=True)


def stop_gradient(flow: Flow, share: float) -> Flow:
    """The same flow, through which `share` of the gradient no longer passes (3.3).

    The gradient of a bilinear sample by its position (equations 5 and 6) sees only four neighbours. It often opposes
    the gradient of the coarser level's own loss.
    """
    stopped = jax.lax.stop_gradient(flow)
    return stopped if share == 1 else flow if share == 0 else stopped + (1 - share) * (flow - stopped)


def coarse_to_fine(
    level: Callable[[int, Guess | None], tuple[Estimate, Guess]], stopped_shares: Sequence[float]
) -> tuple[list[Estimate], Guess | None]:
    """Each level refines the guess of the one before (3.1). The stop cuts the flow, and not the decoder's features."""
    estimates, guess = [], None
    for index, share in enumerate(stopped_shares):
        estimate, guess = level(index, guess)
        guess = guess._replace(flow=stop_gradient(guess.flow, share))
        estimates.append(estimate)
    return estimates, guess


def _checked(config: ModelConfig, first: Map, costs: Map) -> Map:
    if (found := np.shape(costs)) != (wanted := (*first.shape[:3], config.offsets)):
        raise InputError(f"The cost {config.cost!r} must give {wanted}, one for each offset, but gave {found}.")
    return costs
