"""The cost volume (equations 1 to 3), and its readable reference form."""

import contextlib
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.errors import InputError, unknown
from iofpl_jax.ops import native
from iofpl_jax.ops.arrays import Costs, Flow, Map, widened
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.ops.cost_volumes_xla import sampled_costs, shifted_costs
from iofpl_jax.ops.densities import window_offsets
from iofpl_jax.ops.distances import Distance, absolute
from iofpl_jax.ops.sampling import bilinear_sample, destinations, warp, with_vertical

Mode = Literal["sample", "warp"]
Implementation = Literal["auto", "reference", "xla", "native"]


@any_leading_axes(f1="H W C", f2="H W C", flow="H W 2|1")
def cost_volume(
    f1: Map,
    f2: Map,
    flow: Flow,
    radius: int = 4,
    mode: Mode = "sample",
    distance: Distance = "sad",
    implementation: Implementation = "auto",
) -> Costs:
    """Compare each pixel of `f1` with a window of `f2` around the place where `flow` points.

        sample:  V(x, δ) = d(f1(x), f2(x + δ + F(x)))
        warp:    V(x, δ) = d(f1(x), f2(x + δ + F(x + δ)))

    Features are zero outside the image. Gradients reach both feature maps and the flow.

    Args:
        f1, f2: features of the two frames.
        flow: (u, v), or u alone for stereo, which searches one row.
        radius: the window spans ±radius pixels.
        mode: `sample` is the paper's; `warp` is HD³'s and PWC-Net's.
        distance: the mean over channels of absolute differences (`sad`) or of products (`correlation`).
        implementation: `reference` follows the equation; `xla` is tuned pure JAX in bounded memory;
            `native` is C++ for CPUs; `auto` takes that or the Pallas kernel where one can run, else `xla`.

    Returns:
        Costs, in float32 at least, in (2·radius + 1)² channels, vertical offset outermost; 2·radius + 1 for stereo.

    >>> row = jnp.arange(4.0).reshape(1, 1, 4, 1)
    >>> cost_volume(row, row, jnp.ones((1, 1, 4, 1)), radius=1)[0, 0, 1].tolist()
    [0.0, 1.0, 2.0]
    """
    _check_options(radius, mode, distance, implementation)
    # The gradient of a feature sums hundreds of terms, which is too many for bfloat16.
    f1, f2, flow = map(widened, (f1, f2, flow))
    if implementation == "reference":
        if mode == "warp":
            f2, flow = warp(f2, flow), jnp.zeros_like(flow)
        return plain_costs(f1, f2, flow, radius, distance)
    with {"xla": native.pure_jax, "native": native.required}.get(implementation, contextlib.nullcontext)():
        if mode == "warp":
            return shifted_costs(f1, warp(f2, flow), flow.shape[-1], radius, distance)
        return sampled_costs(f1, f2, flow, radius, distance)


def plain_costs(f1: Map, f2: Map, flow: Flow, radius: int, distance: Distance) -> Costs:
    """Equations 2 and 3 as they are written: one bilinear sample for each pixel and offset.

    This is the one to edit. A model runs it with `model.plain_cost_volume=True`, and otherwise a faster equal.
    """

    def costs_at(offset: Float[Array, "2"]) -> Float[Array, "*batch height width"]:
        sampled = jax.vmap(bilinear_sample)(f2, destinations(flow) + offset)
        return (absolute(f1 - sampled) if distance == "sad" else f1 * sampled).mean(-1)

    offsets = with_vertical(jnp.asarray(window_offsets(radius, flow.shape[-1])))
    return jax.vmap(costs_at, out_axes=-1)(offsets)


def _check_options(radius: int, mode: str, distance: str, implementation: str) -> None:
    for name, value, choices in (
        ("mode", mode, Mode),
        ("distance", distance, Distance),
        ("implementation", implementation, Implementation),
    ):
        if value not in get_args(choices):
            raise unknown(f"cost volume {name}", value, get_args(choices))
    if radius < 0:
        raise InputError(f"The radius must not be negative, but is {radius}.")
