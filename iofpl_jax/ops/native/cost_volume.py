"""The JAX side of cost_volume.cc."""

import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax.ops.arrays import Costs, Flow, Map
from iofpl_jax.ops.distances import Distance
from iofpl_jax.ops.native import call

_CHANNEL_BLOCK = 16


def costs(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> Costs:
    shape = (*f1.shape[:3], (2 * radius + 1) ** flow.shape[-1])
    return call("costs", [shape], *_in_blocks(f1, f2), flow, **_options(f1, radius, distance))[0]


def gradients(cotangent: Costs, _costs: Costs, f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> list:
    inputs = [*_in_blocks(f1, f2), flow]
    options = _options(f1, radius, distance)
    d_f1, d_f2, d_flow = call("cost_gradients", [each.shape for each in inputs], *inputs, cotangent, **options)
    return [d_f1[..., : f1.shape[-1]], d_f2[..., : f1.shape[-1]], d_flow]


def shifted_costs(f1: Map, f2: Map, components: int, radius: int, distance: Distance) -> Costs:
    return costs(f1, f2, _zero_flow(f1, components), radius, distance)


def shifted_gradients(
    cotangent: Costs, output: Costs, f1: Map, f2: Map, components: int, radius: int, distance: Distance
) -> list:
    return gradients(cotangent, output, f1, f2, _zero_flow(f1, components), radius, distance)[:2]


def _zero_flow(features: Map, components: int) -> Flow:
    return jnp.zeros((*features.shape[:3], components), jnp.float32)


def _in_blocks(*maps: Map) -> list[Array]:
    """Zero channels add nothing to either distance, and let the kernel work in whole vectors."""
    missing = -maps[0].shape[-1] % _CHANNEL_BLOCK
    return [jnp.pad(each, ((0, 0), (0, 0), (0, 0), (0, missing))) if missing else each for each in maps]


def _options(features: Map, radius: int, distance: Distance) -> dict[str, int | float]:
    return {"radius": radius, "sad": distance == "sad", "scale": 1 / features.shape[-1]}
