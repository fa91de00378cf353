"""What one pyramid level puts out: the contract between the models and the losses."""

from typing import NamedTuple

from jaxtyping import Array, Float

PWC_FLOW_SCALE = 0.05
"""PWC-Net's decoders and its loss work in full-resolution pixels times this."""


class Estimate(NamedTuple):
    """Flow is in the pixels of its own grid. With both directions, the batch is all forward, then all backward."""

    flow: Float[Array, "batch height width components"]
    incoming: Float[Array, "batch height width components"]
    """The flow on which this level centred its search; zero at the coarsest level."""
    logits: Float[Array, "batch height width offsets"] | None = None
    """The density of `flow − incoming`. PWC-Net has none."""
    upsampled: Float[Array, "batch fine_height fine_width components"] | None = None
    """With learned upsampling, `flow` on a grid that is `finest_stride` times finer, or a refiner's at full size."""
    quality: Float[Array, "batch fine_height fine_width"] | None = None
    """With a refiner, its guess of 1 / (1 + the error of `upsampled`), as a logit."""
    offer: Float[Array, "batch height width components"] | None = None
    """With filling, the flow that each pixel's peers predict for it."""

    @property
    def finest_flow(self) -> Float[Array, "batch _ _ components"]:
        return self.flow if self.upsampled is None else self.upsampled
