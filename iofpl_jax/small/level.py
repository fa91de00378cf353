"""The paper's level, with the steps that the small models change."""

from iofpl_jax.models import initializers
from iofpl_jax.models.layers import HD3_INIT
from iofpl_jax.models.level import Level, LevelInputs
from iofpl_jax.models.pwc import PwcLevel
from iofpl_jax.ops.arrays import Flow, Map, widened
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.cues import relative_cues
from iofpl_jax.ops.densities import density_to_vector
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import high_pass
from iofpl_jax.ops.pointwise import add_scaled, centre, unit_length
from iofpl_jax.ops.resizing import average_pool
from iofpl_jax.small.config import SmallConfig
from iofpl_jax.small.filling import filled_from_neighbours

# Without BatchNorm the costs of a window differ by about a tenth, and the logits must differ by about one.
_SHORTCUT_SCALE = 10.0


class NormalizingLevel(Level):
    config: SmallConfig

    def cost_volume(self, first: Map, second: Map, flow: Flow) -> Map:
        if self.config.normalize_features:  # Removes what all pixels of a pair have in common.
            mean = (first + second).mean((1, 2), keepdims=True) / 2
            first, second = unit_length(first - mean), unit_length(second - mean)
        return super().cost_volume(first, second, flow)


class SmallPwcLevel(NormalizingLevel, PwcLevel):
    pass


class SmallLevel(NormalizingLevel):
    @property
    def is_finest(self) -> bool:
        """A shared level is the same at every scale, and so has no context module."""
        return super().is_finest and not self.config.shared_levels

    def cost_volume(self, first: Map, second: Map, flow: Flow) -> Map:
        """Without BatchNorm, the features' length sets the costs' scale, and each window is centred."""
        if self.config.batch_norm:
            return super().cost_volume(first, second, flow)
        return centre(super().cost_volume(unit_length(first), unit_length(second), flow))

    def cues(self, incoming: Flow, opposite: Flow | None) -> list[Map]:
        """With differences alone, a motion of any size looks like those seen in training."""
        if not self.config.relative_flow:
            return super().cues(incoming, opposite)
        cues = [] if opposite is None else [relative_cues(self.config.cues.names, incoming, opposite)]
        return [high_pass(incoming), *cues]

    def logits(self, features: Map, costs: Map) -> Map:
        """With a learned multiple of the costs, the best match wins from the first step on."""
        config, logits = self.config, super().logits(features, costs)
        if not config.cost_shortcut:
            return logits
        gain = self.param("cost_gain", initializers.constant(1), ()) * (-1 if config.sad else 1)
        return add_scaled(logits, gain * (1.0 if config.batch_norm else _SHORTCUT_SCALE), costs)

    def estimate(self, inputs: LevelInputs, logits: Map, features: Map) -> Estimate:
        config, estimate = self.config, super().estimate(inputs, logits, features)
        if config.fill_width:
            matched = inputs.incoming + density_to_vector(logits, radius=config.radius)
            flow, proposal = filled_from_neighbours(self.layers, config.fill_width, matched, inputs, features)
            estimate = estimate._replace(flow=self.admissible(flow), auxiliary=(proposal,))
        if not config.learned_upsampling:
            return estimate
        weights = self.layers.conv(features, 9 * config.finest_stride**2, 1, "upsampling", kernel_init=HD3_INIT)
        return estimate._replace(upsampled=convex_upsample(estimate.flow, widened(weights)))

    def upsample(self, estimate: Estimate) -> Flow:
        """Learned upsampling is by `finest_stride`, so that at the finest level it reaches the frames' size."""
        if estimate.upsampled is None:
            return super().upsample(estimate)
        surplus = self.config.finest_stride // 2
        return average_pool(estimate.upsampled, surplus) / surplus
