"""How a level gives flow to pixels that have no match: hidden ones, flat ones, and those that leave the frame."""

from collections.abc import Callable

import numpy as np

from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.affine_fit import anchor_spacing, fit_to_neighbours
from iofpl_jax.ops.arrays import Map
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.proposals import proposal_evidence, take_proposals

Fill = Callable[[Estimate, Map, Map, Map], Estimate]
"""Takes both frames' features, and then the decoder's."""

_EMBEDDING = 16
# The gates start almost shut, so that filling can be added to a trained model.
_TRAIT_BIAS, _GATE_BIAS = np.full(2 + _EMBEDDING, -1.0), np.array([-2.0, -6.0])


def unchanged(estimate: Estimate, _first: Map, _second: Map, _features: Map) -> Estimate:
    return estimate


def from_neighbours(layers: Layers, width: int, estimate: Estimate, first: Map, second: Map, features: Map) -> Estimate:
    """Each pixel gets two proposals, its neighbours' flow and zero flow. Gates say how much of each it takes."""
    flow = estimate.flow
    hidden = layers.unit(layers.join([features, first]), 3 * width, 1, "peers_inputs")  # The names are stored.
    traits = layers.head(hidden, 1, "peers_traits", _TRAIT_BIAS, 0.05)
    fitted = fit_to_neighbours(layers.detached(flow), traits, anchor_spacing(*flow.shape[1:3]))

    evidence = proposal_evidence(*layers.detached((first, second, flow, fitted)))
    hidden = layers.unit(layers.join([hidden, evidence]), width, 1, "peers_evidence")
    flow = take_proposals(flow, fitted, layers.head(hidden, 3, "peers_gates", _GATE_BIAS))
    return estimate._replace(flow=flow, proposal=fitted[..., :-1])
