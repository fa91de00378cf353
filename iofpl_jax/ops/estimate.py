"""What one pyramid level puts out: the contract between the models and the losses."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

PWC_FLOW_SCALE = 0.05
"""PWC-Net's decoders and its loss work in full-resolution pixels times this."""


class Fused(NamedTuple):
    """The steps by which a `Fusion` came to its `flow`. Each of them is trained."""

    selected: Float[Array, "batch rows columns 2"]
    filled: Float[Array, "batch rows columns 2"]
    extrapolated: Float[Array, "batch rows columns 2"]
    flow: Float[Array, "batch rows columns 2"]


class Stillness(NamedTuple):
    """A `StillGate`'s verdict on each pixel of the flow `moving`. Positive means that it stands still."""

    logit: Float[Array, "batch fine_height fine_width"]
    moving: Float[Array, "batch fine_height fine_width components"]

    @property
    def is_open(self) -> Bool[Array, "batch fine_height fine_width"]:
        """Where the verdict counts. A slow drift must not be rounded to zero."""
        return (self.moving * self.moving).sum(-1) > 1


class Estimate(NamedTuple):
    """What one level gives. Flow is in the pixels of its own grid.

    With both directions, the batch is all forward, then all backward.

    >>> flow = jnp.ones((1, 4, 6, 2))
    >>> Estimate(flow, incoming=0 * flow).finest_flow.shape
    (1, 4, 6, 2)
    """

    flow: Float[Array, "batch height width components"]
    incoming: Float[Array, "batch height width components"]
    """The flow on which this level centred its search; zero at the coarsest level."""
    logits: Float[Array, "batch height width offsets"] | None = None
    """The density of `flow − incoming`. PWC-Net has none."""
    upsampled: Float[Array, "batch fine_height fine_width components"] | None = None
    """With learned upsampling, `flow` on a grid that is `finest_stride` times finer, or a refiner's at full size."""
    quality: Float[Array, "batch fine_height fine_width"] | None = None
    """With a refiner, its guess of 1 / (1 + the error of `upsampled`), as a logit."""
    proposal: Float[Array, "batch height width components"] | None = None
    """With filling, the flow that each pixel's neighbours predict for it."""
    fused: Fused | None = None
    """With fusion, at the finest level: how `incoming` was chosen, on the grid of the level before."""
    stillness: Stillness | None = None
    """With a still gate: where `upsampled` was set to zero."""

    @property
    def finest_flow(self) -> Float[Array, "batch _ _ components"]:
        """`upsampled` if there is one, else `flow`."""

        return self.flow if self.upsampled is None else self.upsampled
