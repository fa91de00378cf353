"""PWC-Net (Sun et al., 2018) as in the IRR code base, with the paper's switches (supplement, section A.4)."""

import dataclasses

import flax.linen as nn

from iofpl_jax.models.level import Guess, Level, LevelInputs
from iofpl_jax.ops.arrays import widened
from iofpl_jax.ops.estimate import PWC_FLOW_SCALE, Estimate

# Widths are in quarters of `decoder_width`.
_DENSE_WIDTHS = (4, 4, 3, 2, 1)
_CONTEXT_WIDTHS_AND_DILATIONS = ((4, 1), (4, 2), (4, 4), (3, 8), (2, 16), (1, 1))


class PwcLevel(Level):
    """Predicts the whole flow, not a residual, through a densely connected decoder."""

    @nn.compact
    def __call__(self, inputs: LevelInputs) -> tuple[Estimate, Guess]:
        config, layers, (first, second, incoming, *_) = self.config, self.layers, inputs
        quarter = config.decoder_width // 4
        scale = PWC_FLOW_SCALE * (config.coarsest_stride >> self.index)

        x = layers.activate(self.cost_volume(first, second, incoming))
        if self.index > 0:
            x = layers.join([x, first, incoming * scale])
        for depth, width in enumerate(_DENSE_WIDTHS):
            x = layers.join([layers.unit(x, width * quarter, 3, f"dense{depth}"), x])
        exact = dataclasses.replace(layers, dtype=widened(x).dtype.name)  # bfloat16 would round 100 px to half a pixel.
        flow = exact.conv(x, 2, 3, "flow")

        if self.is_finest:
            x = layers.join([x, flow])
            for depth, (width, dilation) in enumerate(_CONTEXT_WIDTHS_AND_DILATIONS):
                x = layers.unit(x, width * quarter, 3, f"context{depth}", dilation=dilation)
            flow += exact.conv(x, 2, 3, "context_flow")

        estimate = Estimate(inputs.probed(flow / scale), incoming, features=x)
        return estimate, Guess(self.upsample(estimate))
