"""One pyramid level (section 3.2). The baseline, IOFPL, stereo and the small models are all settings of it."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax import ops
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.decoders import ContextDecoder, ResidualDecoder
from iofpl_jax.models.layers import HD3_INIT, Layers, Map
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import relief
from iofpl_jax.ops.resizing import convex_upsample

Flow = Float[Array, "batch height width components"]

# Without BatchNorm the costs of a window differ by about a tenth, and the logits must differ by about one.
_SHORTCUT_SCALE = 10.0


def match(config: ModelConfig, first: Map, second: Map, flow: Flow) -> Map:
    """The cost volume that `config` asks for."""
    mode: ops.cost_volumes.Mode = "sample" if config.sampling else "warp"
    if config.normalize_features:
        mean = (first + second).mean((1, 2), keepdims=True) / 2
        first, second = _unit_length(first - mean), _unit_length(second - mean)
    return ops.cost_volume(first, second, flow, config.radius, mode, "sad" if config.sad else "correlation")


class PyramidLevel(nn.Module):
    config: ModelConfig
    layers: Layers
    finest: bool

    @nn.compact
    def __call__(
        self, first: Map, second: Map, incoming: Flow, opposite: Flow | None, handover: Map | None, probe: Map | None
    ) -> tuple[Estimate, Map, Map | None]:
        """Refine the `incoming` flow from `first` to `second`.

        Args:
            first, second: the two frames' features.
            incoming: the coarser level's flow, upsampled.
            opposite: the same for the other direction, if the cues need it.
            handover: the coarser decoder's features, upsampled. None at the coarsest level, which decodes
                its costs alone.
            probe: see `Pyramid`.

        Returns:
            The estimate, the features that it was read from, and those to hand to the next level.
        """
        config, layers = self.config, self.layers

        costs = self._costs(first, second, incoming)
        inputs = [costs] if handover is None else [costs, first, handover, *self._motion(incoming, opposite)]
        hidden, activated = self._decode(layers.join(inputs))

        logits = layers.conv(activated, config.offsets, 1, "logits", use_bias=True, kernel_init=HD3_INIT)
        logits = logits.astype(jnp.float32)
        if config.cost_shortcut:
            gain = self.param("cost_gain", nn.initializers.ones, ()) * (-1 if config.sad else 1)
            logits += gain * (1.0 if config.batch_norm else _SHORTCUT_SCALE) * costs
        if probe is not None:
            logits += probe

        flow = incoming + ops.density_to_vector(logits, radius=config.radius)
        if config.task == "stereo":
            flow = jnp.minimum(flow, 0)
        upsampled = None
        if config.learned_upsampling:
            weights = layers.conv(activated, 9 * config.finest_stride**2, 1, "upsampling", kernel_init=HD3_INIT)
            upsampled = convex_upsample(flow, weights.astype(jnp.float32))

        if not self.finest:
            hidden = layers.norm_activate(hidden, "handover_input_norm")
            handover = layers.unit(hidden, config.handover_channels, 4, "handover", transposed=True)
        return Estimate(flow, incoming, logits, upsampled), activated, None if self.finest else handover

    def _costs(self, first: Map, second: Map, incoming: Flow) -> Map:
        if self.config.batch_norm:
            return self.layers.norm(match(self.config, first, second, incoming), "costs_norm")
        costs = match(self.config, _unit_length(first), _unit_length(second), incoming)
        return costs - costs.mean(-1, keepdims=True)

    def _motion(self, incoming: Flow, opposite: Flow | None) -> list[Map]:
        """The incoming flow and its cues, as the decoder sees them."""
        cues = {} if opposite is None else ops.flow_cues(incoming, opposite)._asdict()
        if self.config.relative_flow:
            # Differences alone, so that a motion of any size looks like those seen in training.
            if cues:
                cues["forward_backward"] = jnp.tanh(cues["forward_backward"] - incoming)
                cues["reverse"] = jnp.tanh(cues["reverse"] - incoming) * (cues["density"] > 0)
                cues["density"] = jnp.tanh(cues["density"] - 1)
            incoming = relief(incoming)
        return [incoming, *(cues[name] for name in self.config.cues.names)]

    def _decode(self, inputs: Map) -> tuple[Map, Map]:
        """The decoder's features, raw and activated."""
        config, layers = self.config, self.layers
        if self.finest and config.context:
            hidden = layers.recomputed(ContextDecoder)(layers, config.decoder_width, name="decoder")(inputs)
            return hidden, hidden
        aggregate = config.decoder == "hda"
        hidden = ResidualDecoder(layers, config.decoder_width, config.decoder_blocks, aggregate, name="decoder")(inputs)
        return hidden, layers.norm_activate(hidden, "logits_input_norm")


def _unit_length(features: Map) -> Map:
    return features * jax.lax.rsqrt(jnp.square(features).mean(-1, keepdims=True) + 1e-6)
