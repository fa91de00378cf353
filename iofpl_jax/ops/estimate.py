"""What one pyramid level puts out: the contract between the models and the losses."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

PWC_FLOW_SCALE = 0.05
"""PWC-Net's decoders and its loss work in full-resolution pixels times this."""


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
    features: Float[Array, "batch height width channels"] | None = None
    """The decoder's, from which the level read its result."""
    auxiliary: tuple[Any, ...] = ()
    """Further results that are trained too: each is an `Estimate`, or a pytree with a method `loss(supervision)`."""

    @property
    def finest_flow(self) -> Float[Array, "batch _ _ components"]:
        """`upsampled` if there is one, else `flow`."""

        return self.flow if self.upsampled is None else self.upsampled
