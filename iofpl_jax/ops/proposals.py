"""Choosing among three flows for a pixel: its own, a proposal, and zero flow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.affine_fit import Fitted
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.cost_volumes import cost_volume
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.pointwise import unit_length

_COST_SCALE, _LEAST_LENGTH = 4.0, 0.05


@accelerated(kernel=kernels.proposal_evidence)
def proposal_evidence(first: Map, second: Map, flow: Flow, fitted: Fitted) -> Float[Array, "batch height width 6"]:
    """Each flow's matching cost. Then the logarithms of `flow`'s distance from the others, and of the scatter."""
    first, second = unit_length(first), unit_length(second)
    proposal, scatter = fitted[..., :-1], fitted[..., -1:]
    costs = [
        _COST_SCALE * cost_volume(first, second, each, radius=0) for each in (flow, proposal, jnp.zeros_like(flow))
    ]
    lengths = [jnp.abs(each).sum(-1, keepdims=True) for each in (proposal - flow, flow, scatter)]
    return jnp.concatenate([*costs, *(jnp.log(_LEAST_LENGTH + length) for length in lengths)], axis=-1)


@accelerated(kernel=kernels.take_proposals, gradient=kernels.proposal_gradients)
def take_proposals(flow: Flow, fitted: Fitted, logits: Float[Array, "batch height width 2"]) -> Flow:
    """The first logit says how much of the proposal to take, and the second how far to shrink the result to zero."""
    taken, stilled = jnp.split(jax.nn.sigmoid(logits), 2, axis=-1)
    return (1 - stilled) * (flow + taken * (fitted[..., :-1] - flow))
