"""A second opinion on the coarse levels' flow, which no finer level could undo."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax.losses.level import PerImage, Supervision, mean_where
from iofpl_jax.losses.pixel import upsampled_loss
from iofpl_jax.models.config import CueConfig
from iofpl_jax.models.layers import HD3_INIT, Layers
from iofpl_jax.ops.affine_fit import fit_to_neighbours
from iofpl_jax.ops.alignment import Plane
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.cues import relative_cues
from iofpl_jax.ops.filters import high_pass
from iofpl_jax.ops.proposals import proposal_evidence
from iofpl_jax.small.filling import need

_ANCHOR_SPACING = 4  # Twice the levels' own, so that the 24 anchors of a fit span a video frame.
_TRAIT_BIAS = np.full(18, -1.0)
_CHOICE_BIAS = np.array([3.0, 0.0, 0.0])  # The pixel's own flow wins at first, so a trained model can gain this part.
_RULED_OUT = -30.0


class Opinion(NamedTuple):
    """A flow for `Fusion` to choose from, and features that tell how far to trust it."""

    flow: Flow
    notes: Map


class Fused(NamedTuple):
    """The steps by which a `Fusion` came to its `flow`. Each of them is trained."""

    selected: Flow
    filled: Flow
    extrapolated: Flow
    flow: Flow

    def loss(self, supervision: Supervision) -> PerImage:
        (target, known), power = supervision.target_for(self.flow), supervision.config.error_power
        selected, filled, extrapolated, flow = (upsampled_loss(each, target, power=power) for each in self)
        return mean_where(flow + (selected + need(self.selected, target) * (filled + extrapolated)) / 2, known)


class Fusion(nn.Module):
    """Two choices for each pixel, each a softmax over three flows.

    1. Its own; that of the mirrored frames; and the reverse of the flow to the frame before.
    2. The first choice; an affine fit to the trusted pixels of the whole frame; and the reversed flow again, now
       corrected by such a fit for the change of speed.
    """

    layers: Layers
    width: int

    @nn.compact
    def __call__(
        self, first: Map, second: Map, opposite: Flow, own: Opinion, mirrored: Opinion, previous: Opinion
    ) -> tuple[Fused, Plane]:
        """Also gives the share of each pixel's own flow in the result."""
        layers, has_previous = self.layers, previous.notes[..., -1:] > 0
        flow, other, opposite, back = layers.detached((own.flow, mirrored.flow, opposite, previous.flow))
        onward = jnp.where(has_previous, -back, flow)

        def evidence(base: Flow, candidate: Flow, spread: Plane) -> list[Map]:
            candidate, fitted = layers.detached((candidate, jnp.concatenate([candidate, spread], -1)))
            return [
                proposal_evidence(*layers.detached((first, second, base, fitted))),
                relative_cues(CueConfig().names, candidate, opposite),
                high_pass(candidate),
            ]

        def chosen(hidden: Map, name: str, candidates: list[Flow]) -> tuple[Flow, Plane]:
            logits = layers.head(hidden, 1, name, _CHOICE_BIAS)
            logits += jnp.where(has_previous, 0, np.array([0, 0, _RULED_OUT], np.float32))
            weights = jnp.split(jax.nn.softmax(logits), 3, axis=-1)
            return sum((w * each for w, each in zip(weights, candidates, strict=True)), jnp.zeros(())), weights[0]

        apart = jnp.abs(other - onward).sum(-1, keepdims=True)
        seen = [first, own.notes, mirrored.notes, previous.notes, high_pass(flow)]
        seen += [*evidence(flow, other, apart), *evidence(flow, onward, apart)]
        hidden = self._context(seen, "choosing", (1, 2, 4, 8))
        selected, kept = chosen(hidden, "first_choice", [flow, other, onward])

        start, spacing = layers.detached(selected), min(_ANCHOR_SPACING, *flow.shape[1:3])
        filled, change = (
            fit_to_neighbours(field, layers.head(hidden, 1, name, _TRAIT_BIAS, 0.05), spacing)
            for name, field in (("fill_traits", start), ("change_traits", start - onward))
        )
        proposals = [filled[..., :2], jnp.where(has_previous, onward + change[..., :2], filled[..., :2])]
        seen = [hidden, *evidence(start, proposals[0], filled[..., 2:])]
        seen += evidence(start, proposals[1], change[..., 2:])
        fused, unfilled = chosen(self._context(seen, "filling", (1, 3)), "second_choice", [selected, *proposals])
        return Fused(selected, proposals[0], proposals[1], fused), kept * unfilled

    @nn.nowrap
    def _context(self, seen: list[Map], name: str, dilations: tuple[int, ...]) -> Map:
        x = self.layers.unit(self.layers.join(seen), self.width, 1, f"{name}_inputs")
        for dilation in dilations:
            x = self.layers.unit(x, self.width, 3, f"{name}{dilation}", x, dilation=dilation, kernel_init=HD3_INIT)
        return x
