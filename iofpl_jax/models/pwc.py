"""PWC-Net (Sun et al., 2018) as in the IRR code base, with the paper's switches (supplement, section A.4)."""

import dataclasses
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

from iofpl_jax import ops
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.encoders import VggEncoder
from iofpl_jax.models.layers import Flow, Layers, Map
from iofpl_jax.models.network import ALL_STAGES, Descent, Frames, Network, Options, Passed
from iofpl_jax.models.parts.matching import Match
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
    def __call__(self, first: Map, second: Map, incoming: Flow) -> Flow:
        config, layers = self.config, self.layers
        quarter = config.decoder_width // 4
        scale = PWC_FLOW_SCALE * (config.coarsest_stride >> self.index)

        x = layers.activate(self.match(first, second, incoming))
        if self.index > 0:
            x = layers.join([x, first, incoming * scale])
        for depth, width in enumerate(_DENSE_WIDTHS):
            x = layers.join([layers.unit(x, width * quarter, 3, f"dense{depth}"), x])
        exact = dataclasses.replace(layers, dtype="float32")  # bfloat16 would round 100 px to half a pixel.
        flow = exact.conv(x, 2, 3, "flow")

        if self.index == config.levels - 1:
            x = layers.join([x, flow])
            for depth, (width, dilation) in enumerate(_CONTEXT_WIDTHS_AND_DILATIONS):
                x = layers.unit(x, width * quarter, 3, f"context{depth}", dilation=dilation)
            flow += exact.conv(x, 2, 3, "context_flow")
        return flow / scale


class PwcNet(Network):
    """It runs in one direction."""

    match_for: Callable[[ModelConfig], Match]

    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        config = self.config
        return VggEncoder(Layers.of(config, train), config.stage_widths, config.levels, depth=2, name="encoder")(frames)

    @nn.compact
    def descend(
        self, pyramid: list[Map], options: Options, part: slice = ALL_STAGES, passed: Passed | None = None
    ) -> Descent:
        config, layers = self.config, Layers.of(self.config, options.train)
        estimates = []
        for index in range(config.levels)[part]:
            first, second = jnp.split(pyramid[index], 2)
            if passed:
                size = (first.shape[1], first.shape[2])
                incoming = ops.resize_flow(passed[0], size, align_corners=config.align_corners)
            else:
                incoming = jnp.zeros((*first.shape[:3], 2))
            if config.stop_gradient and not options.true_gradient:
                incoming = jax.lax.stop_gradient(incoming)
            level = layers.recomputed(PwcLevel)(config, layers, self.match_for(config), index, name=f"level{index}")
            flow = level(first, second, incoming)
            estimates.append(Estimate(flow + options.probes[index] if options.probes else flow, incoming))
            passed = (estimates[-1].flow, None)
        return Descent(estimates, passed, [])
