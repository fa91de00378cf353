"""A last look at the frames themselves, after the finest level."""

import flax.linen as nn
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.models import initializers
from iofpl_jax.models.decoders import ResidualDecoder
from iofpl_jax.models.layers import HD3_INIT, Layers
from iofpl_jax.ops.alignment import alignment_cues
from iofpl_jax.ops.arrays import Flow, Map, depth_to_space, widened
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.filters import high_pass, smooth, with_half_pixels
from iofpl_jax.ops.patches import search_patches
from iofpl_jax.ops.pointwise import compress
from iofpl_jax.ops.proposals import take_proposals
from iofpl_jax.ops.resizing import average_pool

# A correction of a fraction of a pixel is then an input, and an output, of about one.
_SUBPIXEL_SCALE = 4.0
_SOFT_GAIN = 3.0  # Restores the contrast that smoothing takes.
_GATE_BIAS = np.array([0.5, -6.0])  # For the flow that the search finds, and for zero flow.


class Refiner(nn.Module):
    layers: Layers
    width: int
    blocks: int
    unbiased: bool
    searches: bool
    polish_width: int

    @nn.compact
    def __call__(
        self, flow: Flow, upsampled: Flow, first: Map, second: Map, features: list[Map]
    ) -> tuple[Flow, Float[Array, "batch height width"]]:
        """Correct and upsample `flow` anew, and say how good the result is: see `Estimate.quality`.

        Args:
            flow, upsampled: the finest level's, on a grid of cells and at the frames' size.
            first, second: the two frames' `local_contrast`, softened if the refiner `searches`.
            features: maps on the grid of cells.
        """
        layers, cell = self.layers, first.shape[1] // flow.shape[1]
        detached, upsampled = layers.detached((flow, upsampled))

        def cues(first: Map, second: Map) -> Map:
            # Bilinear interpolation of sharp detail draws a match towards half a pixel, by up to 0.08 px.
            second = with_half_pixels(second) if self.unbiased else second
            return compress(alignment_cues(first, second, upsampled, cell), _SUBPIXEL_SCALE)

        if self.searches:
            searched = search_patches(first, second, detached)
            found, evidence = searched[..., :2], searched[..., 2:]
            seen = [
                high_pass(found),
                compress(found - detached, _SUBPIXEL_SCALE * cell),
                compress(evidence, _SUBPIXEL_SCALE),
            ]
        else:
            seen = [cues(first, second)]
        hidden = layers.conv(layers.join([*features, high_pass(detached), *seen]), self.width, 1, "inputs")
        if self.unbiased:  # Smoothed detail also suffers less from aliasing and noise.
            soft = cues(softened(first), softened(second))
            hidden = layers.conv(soft, self.width, 1, "soft_inputs", hidden, kernel_init=HD3_INIT)
        hidden = ResidualDecoder(layers, self.width, self.blocks, aggregate=False, name="decoder")(hidden)
        hidden = layers.norm_activate(hidden, "outputs_norm")

        def head(name: str, channels: int) -> Map:
            return layers.head(hidden, 1, name, np.zeros(channels))

        if self.searches:
            flow = take_proposals(flow, searched[..., :3], layers.head(hidden, 1, "gates", _GATE_BIAS))
        correction = head("correction", flow.shape[-1]) / (_SUBPIXEL_SCALE * cell)
        refined = convex_upsample(flow + correction, head("upsampling", 9 * cell**2))
        if self.polish_width:
            refined = Polisher(layers, self.polish_width, name="polisher")(refined, first, second, hidden)
        return refined, depth_to_space(head("quality", cell**2), cell)[..., 0]


class Polisher(nn.Module):
    """A last small correction, from cells of 2×2 pixels. Upsampling can only blend vectors, which flattens an eddy."""

    layers: Layers
    width: int

    @nn.compact
    def __call__(self, flow: Flow, first: Map, second: Map, features: Map) -> Flow:
        layers, detached, factor = self.layers, self.layers.detached(flow), flow.shape[1] // features.shape[1] // 2
        cues = compress(alignment_cues(first, with_half_pixels(second), detached, 2), _SUBPIXEL_SCALE)
        handover = depth_to_space(layers.unit(features, factor**2 * self.width, 1, "handover"), factor)
        hidden = layers.unit(
            layers.join([cues, high_pass(average_pool(detached, 2))]), self.width, 3, "conv1", handover
        )
        hidden = layers.unit(hidden, self.width, 3, "conv2", hidden, dilation=2, kernel_init=HD3_INIT)
        steps = layers.conv(hidden, 4 * flow.shape[-1], 3, "steps", kernel_init=initializers.normal(0.002))
        return flow + depth_to_space(widened(steps), 2) / _SUBPIXEL_SCALE


def softened(detail: Map) -> Map:
    return _SOFT_GAIN * smooth(detail)
