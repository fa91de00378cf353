"""How a level gives flow to pixels that have no match: hidden ones, flat ones, and those that leave the frame."""

from typing import NamedTuple

import jax
import numpy as np

from iofpl_jax.losses.level import PerImage, Pixels, Supervision, mean_where
from iofpl_jax.losses.pixel import endpoint_error, upsampled_loss
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import LevelInputs
from iofpl_jax.ops.affine_fit import anchor_spacing, fit_to_neighbours
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.proposals import proposal_evidence, take_proposals

_LEAST_NEED = 0.15
_EMBEDDING = 16
# The gates start almost shut, so that filling can be added to a trained model.
_TRAIT_BIAS, _GATE_BIAS = np.full(2 + _EMBEDDING, -1.0), np.array([-2.0, -6.0])


class Proposal(NamedTuple):
    """The `flow` that each pixel's neighbours predict for it, beside its own match."""

    flow: Flow
    matched: Flow

    def loss(self, supervision: Supervision) -> PerImage:
        target, known = supervision.target_for(self.flow)
        loss = upsampled_loss(self.flow, target, power=supervision.config.error_power)
        return mean_where(need(self.matched, target) * loss, known)


def need(flow: Flow, target: Flow) -> Pixels:
    """How much a proposal for each pixel counts. Each is trained, taken or not, and most where `flow` is wrong."""
    miss = jax.lax.stop_gradient(endpoint_error(flow, target))
    return _LEAST_NEED + 2 * miss / (1 + miss)


def filled_from_neighbours(
    layers: Layers, width: int, flow: Flow, inputs: LevelInputs, features: Map
) -> tuple[Flow, Proposal]:
    """Each pixel gets two proposals, its neighbours' flow and zero flow. Gates say how much of each it takes."""
    first, second = inputs.first, inputs.second
    hidden = layers.unit(layers.join([features, first]), 3 * width, 1, "peers_inputs")  # The names are stored.
    traits = layers.head(hidden, 1, "peers_traits", _TRAIT_BIAS, 0.05)
    fitted = fit_to_neighbours(layers.detached(flow), traits, anchor_spacing(*flow.shape[1:3]))

    evidence = proposal_evidence(*layers.detached((first, second, flow, fitted)))
    hidden = layers.unit(layers.join([hidden, evidence]), width, 1, "peers_evidence")
    gates = layers.head(hidden, 3, "peers_gates", _GATE_BIAS)
    return take_proposals(flow, fitted, gates), Proposal(fitted[..., :-1], flow)
