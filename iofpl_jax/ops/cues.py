"""What a forward and a backward flow say about each other (supplement, sections B and C.1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.ops.native import kernels
from iofpl_jax.ops.sampling import destinations, in_image, sample, splat_at

# The gradient of a / d holds 1 / d², which overflows float32 for the smallest positive densities.
_LEAST_DENSITY = 1e-12


class FlowCues(NamedTuple):
    """The four cues, on the first frame's grid.

    >>> still = jnp.zeros((1, 1, 3, 2))
    >>> [cue.shape[-1] for cue in flow_cues(still, still)]
    [2, 2, 1, 1]
    """

    forward_backward: Float[Array, "*pixels 2"]
    """−F₂₁(x + F₁₂(x)): the forward flow according to the backward flow at the match."""
    reverse: Float[Array, "*pixels 2"]
    """Minus the mean of the backward vectors that land on x; zero where none does."""
    density: Float[Array, "*pixels 1"]
    """How many backward vectors land on x, counted bilinearly."""
    out_of_image: Float[Array, "*pixels 1"]
    """One where the forward flow leaves the image, else zero."""


@any_leading_axes(forward="H W 2", backward="H W 2")
def flow_cues(forward: Flow, backward: Flow) -> FlowCues:
    """The cues for the forward direction. Swap the arguments for the backward direction.

    Args:
        forward, backward: (..., H, W, 2), from the first frame to the second and back.

    >>> right = jnp.zeros((1, 1, 3, 2)).at[..., 0].set(1)
    >>> cues = flow_cues(right, -right)
    >>> cues.density.ravel().tolist(), cues.out_of_image.ravel().tolist()
    ([1.0, 1.0, 0.0], [0.0, 0.0, 1.0])
    """
    matches = destinations(forward)
    votes = jnp.concatenate([-backward, jnp.ones_like(backward[..., :1])], axis=-1)
    total, density = jnp.split(splat_at(votes, destinations(backward)), [2], axis=-1)
    reached = density > _LEAST_DENSITY
    return FlowCues(
        forward_backward=-sample(backward, matches),
        reverse=jnp.where(reached, total / jnp.where(reached, density, 1), 0),
        density=density,
        out_of_image=(~in_image(matches, *forward.shape[1:3]))[..., None].astype(forward.dtype),
    )


def relative_cues(names: tuple[str, ...], forward: Flow, backward: Flow) -> Map:
    """The named cues, joined, as bounded differences from the forward flow."""
    has_kernel = set(names) <= kernels.CUE_CHANNELS.keys()  # A cue that someone adds has none.
    return (_accelerated_cues if has_kernel else _relative_cues)(names, forward, backward)


def _relative_cues(names: tuple[str, ...], forward: Flow, backward: Flow) -> Map:
    cues = flow_cues(forward, backward)
    cues = cues._replace(
        forward_backward=jnp.tanh(cues.forward_backward - forward),
        reverse=jnp.tanh(cues.reverse - forward) * (cues.density > 0),
        density=jnp.tanh(cues.density - 1),
    )
    return jnp.concatenate([getattr(cues, name) for name in names], axis=-1)


_accelerated_cues = accelerated(kernel=kernels.relative_cues)(_relative_cues)


@any_leading_axes(forward="H W 2|1", backward="H W 2|1")
def occlusion(forward: Flow, backward: Flow) -> Bool[Array, "*batch height width"]:
    """Where the forward-backward test ‖F + B‖² − 0.05 < 0.01 (‖F‖² + ‖B‖²) fails, with B read at x + F(x).

    Args:
        forward, backward: F and B, (..., H, W, 2). The result is (..., H, W).

    >>> right = jnp.zeros((1, 1, 3, 2)).at[..., 0].set(1)
    >>> occlusion(right, -right).ravel().tolist()
    [False, False, True]
    """
    returning = sample(backward, destinations(forward))
    excess = jnp.square(forward + returning) - 0.01 * (jnp.square(forward) + jnp.square(returning))
    return ~(sum(jnp.unstack(excess, axis=-1), jnp.zeros(())) < 0.05)  # XLA's CPU reduces a short axis slowly.
