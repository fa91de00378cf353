"""PWC-Net (Sun et al., 2018) as in the IRR code base, with the paper's switches (supplement, section A.4)."""

import dataclasses

import flax.linen as nn

from iofpl_jax import ops
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelInputs, LevelOutput
from iofpl_jax.models.parts.matching import Match
from iofpl_jax.ops.arrays import widened
from iofpl_jax.ops.estimate import PWC_FLOW_SCALE, Estimate

# Widths are in quarters of `decoder_width`.
_DENSE_WIDTHS = (4, 4, 3, 2, 1)
_CONTEXT_WIDTHS_AND_DILATIONS = ((4, 1), (4, 2), (4, 4), (3, 8), (2, 16), (1, 1))


class PwcLevel(nn.Module):
    """Predicts the whole flow, not a residual, through a densely connected decoder."""

    config: ModelConfig
    layers: Layers
    match: Match
    index: int

    @nn.compact
    def __call__(self, inputs: LevelInputs) -> LevelOutput:
        config, layers, (first, second, incoming, *_) = self.config, self.layers, inputs
        quarter = config.decoder_width // 4
        scale = PWC_FLOW_SCALE * (config.coarsest_stride >> self.index)

        x = layers.activate(self.match(first, second, incoming))
        if self.index > 0:
            x = layers.join([x, first, incoming * scale])
        for depth, width in enumerate(_DENSE_WIDTHS):
            x = layers.join([layers.unit(x, width * quarter, 3, f"dense{depth}"), x])
        exact = dataclasses.replace(layers, dtype=widened(x).dtype.name)  # bfloat16 would round 100 px to half a pixel.
        flow = exact.conv(x, 2, 3, "flow")

        if self.index == config.levels - 1:
            x = layers.join([x, flow])
            for depth, (width, dilation) in enumerate(_CONTEXT_WIDTHS_AND_DILATIONS):
                x = layers.unit(x, width * quarter, 3, f"context{depth}", dilation=dilation)
            flow += exact.conv(x, 2, 3, "context_flow")

        flow = inputs.probed(flow / scale)
        doubled = ops.resize_flow(flow, (2 * flow.shape[1], 2 * flow.shape[2]), align_corners=config.align_corners)
        return LevelOutput(Estimate(flow, incoming), x, Guess(doubled, None))
