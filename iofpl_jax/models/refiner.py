"""An addition for small models: a last look at the frames themselves, after the finest level."""

import flax.linen as nn
import jax.numpy as jnp

from iofpl_jax.models.decoders import ResidualDecoder
from iofpl_jax.models.layers import HD3_INIT, Layers, Map
from iofpl_jax.models.network import ALL_STAGES, Descent, Frames, Options, Passed
from iofpl_jax.models.pyramid import Pyramid, normalise, swap
from iofpl_jax.ops.alignment import alignment_cues
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import local_contrast, relief, smooth, with_half_pixels
from iofpl_jax.ops.resizing import depth_to_space

# A correction of a fraction of a pixel is then an input, and an output, of about one.
_SUBPIXEL_SCALE = 4.0
_SOFT_GAIN = 3.0  # Restores the contrast that smoothing takes.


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
        config, rows, detail = self.config, len(finest.flow), pyramid[-1]
        layers = Layers.of(config, options.train, options.true_gradient)
        refiner = layers.recomputed(Refiner)(layers, config.refiner_width, config.unbiased_refiner, name="refiner")
        refined = refiner(finest, detail[:rows], swap(detail)[:rows], descent.features)
        return descent._replace(estimates=[*coarser, refined])


class Refiner(nn.Module):
    layers: Layers
    width: int
    unbiased: bool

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
        flow, upsampled = layers.held((estimate.flow, estimate.upsampled))

        def cues(first: Map, second: Map) -> Map:
            # Bilinear interpolation of sharp detail draws a match towards half a pixel, by up to 0.08 px.
            second = with_half_pixels(second) if self.unbiased else second
            return jnp.arcsinh(_SUBPIXEL_SCALE * alignment_cues(first, second, upsampled, cell))

        hidden = layers.conv(layers.join([*features, relief(flow), cues(first, second)]), self.width, 1, "inputs")
        if self.unbiased:  # Smoothed detail also suffers less from aliasing and noise.
            soft = cues(*(_SOFT_GAIN * smooth(plane) for plane in (first, second)))
            hidden = layers.conv(soft, self.width, 1, "soft_inputs", hidden, kernel_init=HD3_INIT)
        hidden = ResidualDecoder(layers, self.width, blocks=2, aggregate=False, name="decoder")(hidden)
        hidden = layers.norm_activate(hidden, "outputs_norm")

        def head(name: str, channels: int) -> Map:
            return layers.conv(hidden, channels, 1, name, use_bias=True, kernel_init=HD3_INIT).astype(jnp.float32)

        correction = head("correction", flow.shape[-1]) / (_SUBPIXEL_SCALE * cell)
        return estimate._replace(
            upsampled=convex_upsample(estimate.flow + correction, head("upsampling", 9 * cell**2)),
            quality=depth_to_space(head("quality", cell**2), cell)[..., 0],
        )
