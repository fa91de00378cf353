"""An addition for small models: a last look at the frames themselves, after the finest level."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from iofpl_jax.models.decoders import ResidualDecoder
from iofpl_jax.models.layers import HD3_INIT, Layers, Map
from iofpl_jax.models.network import ALL_STAGES, Descent, Frames, Options, Passed
from iofpl_jax.models.pyramid import Pyramid, normalise, swap
from iofpl_jax.ops.alignment import alignment_cues
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import local_contrast, relief
from iofpl_jax.ops.resizing import depth_to_space

# A correction of a fraction of a pixel is then an input, and an output, of about one.
_SUBPIXEL_SCALE = 4.0


class RefinedPyramid(Pyramid):
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """With the frames' fine detail as a last map."""
        return [*super().encode(frames, train), local_contrast(normalise(frames))]

    @nn.compact
    def descend(
        self, pyramid: list[Map], options: Options, part: slice = ALL_STAGES, passed: Passed | None = None
    ) -> Descent:
        descent = super().descend(pyramid, options, part, passed)
        if part.stop is not None:
            return descent
        *coarser, finest = descent.estimates
        rows, detail, layers = len(finest.flow), pyramid[-1], Layers.of(self.config, options.train)
        refiner = layers.recomputed(Refiner)(layers, self.config.refiner_width, options.true_gradient, name="refiner")
        refined = refiner(finest, detail[:rows], swap(detail)[:rows], descent.features)
        return descent._replace(estimates=[*coarser, refined])


class Refiner(nn.Module):
    layers: Layers
    width: int
    true_gradient: bool

    @nn.compact
    def __call__(self, estimate: Estimate, first: Map, second: Map, features: list[Map]) -> Estimate:
        """Correct and upsample `estimate` anew, and say how good the result is.

        Args:
            estimate: the finest level's, with its own upsampling.
            first, second: the two frames' `local_contrast`.
            features: maps on the level's grid.
        """
        assert estimate.upsampled is not None
        layers, cell = self.layers, first.shape[1] // estimate.flow.shape[1]
        flow, upsampled = estimate.flow, estimate.upsampled
        if not self.true_gradient:
            flow, upsampled = jax.lax.stop_gradient((flow, upsampled))
        cues = alignment_cues(first, second, upsampled, cell)
        inputs = layers.join([*features, relief(flow), jnp.arcsinh(_SUBPIXEL_SCALE * cues)])
        hidden = layers.conv(inputs, self.width, 1, "inputs")
        hidden = ResidualDecoder(layers, self.width, blocks=2, aggregate=False, name="decoder")(hidden)
        hidden = layers.norm_activate(hidden, "outputs_norm")

        def head(name: str, channels: int) -> Map:
            return layers.conv(hidden, channels, 1, name, use_bias=True, kernel_init=HD3_INIT).astype(jnp.float32)

        correction = head("correction", flow.shape[-1]) / (_SUBPIXEL_SCALE * cell)
        return estimate._replace(
            upsampled=convex_upsample(estimate.flow + correction, head("upsampling", 9 * cell**2)),
            quality=depth_to_space(head("quality", cell**2), cell)[..., 0],
        )
