"""How a level's flow gets to the next level."""

from dataclasses import dataclass
from typing import Protocol

from iofpl_jax import ops
from iofpl_jax.models.layers import HD3_INIT, Layers
from iofpl_jax.ops.arrays import Flow, Map, widened
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.resizing import average_pool


class Upsampling(Protocol):
    def complete(self, estimate: Estimate, features: Map) -> Estimate:
        """Runs inside the level, where it may learn from the decoder's features."""

    def doubled(self, estimate: Estimate) -> Flow:
        """The flow on the next level's grid."""


@dataclass(frozen=True)
class Bilinear:
    align_corners: bool

    def complete(self, estimate: Estimate, features: Map) -> Estimate:
        return estimate

    def doubled(self, estimate: Estimate) -> Flow:
        height, width = estimate.flow.shape[1:3]
        return ops.resize_flow(estimate.flow, (2 * height, 2 * width), align_corners=self.align_corners)


@dataclass(frozen=True)
class Convex:
    """Learned, by `factor`, which at the finest level reaches the frames' size."""

    layers: Layers
    factor: int

    def complete(self, estimate: Estimate, features: Map) -> Estimate:
        weights = self.layers.conv(features, 9 * self.factor**2, 1, "upsampling", kernel_init=HD3_INIT)
        return estimate._replace(upsampled=convex_upsample(estimate.flow, widened(weights)))

    def doubled(self, estimate: Estimate) -> Flow:
        surplus = self.factor // 2
        return average_pool(estimate.finest_flow, surplus) / surplus
