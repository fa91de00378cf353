"""The small models' network: one level may serve every scale, and a `Refiner` may follow the finest."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp

from iofpl_jax.models.encoders import standardize
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, Level, LevelInputs
from iofpl_jax.models.pyramid import Options, Pyramid, level_class
from iofpl_jax.ops.arrays import Frames, Map, depth_to_space, swap
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import halve, local_contrast
from iofpl_jax.ops.resizing import average_pool
from iofpl_jax.small import blanks
from iofpl_jax.small.config import SmallConfig
from iofpl_jax.small.encoder import SharedEncoder
from iofpl_jax.small.level import SmallLevel, SmallPwcLevel
from iofpl_jax.small.refiner import Refiner, softened
from iofpl_jax.small.stillness import StillGate


class SmallPyramid(Pyramid):
    config: SmallConfig

    def encoder(self, layers: Layers) -> Callable[[Frames], list[Map]]:
        config = self.config
        if config.encoder != "shared":
            return super().encoder(layers)
        return SharedEncoder(layers, config.stage_widths, config.levels, bool(config.fusion_width), name="encoder")

    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """The levels' maps; then any coarse detail, grey frames and whole frames; and last the frames' fine detail."""
        config, whole = self.config, standardize(frames)
        if not config.refiner_width:
            return super().encode(frames, train)
        detail = softened(local_contrast(whole)) if config.patch_search else local_contrast(whole)
        extras = [blanks.coarse_detail(whole)] if config.blank_check else []
        extras += [sum(jnp.split(whole, 3, axis=-1), jnp.zeros((), whole.dtype)) / 3] if config.still_width else []
        if not config.halved_frames:
            return [*super().encode(frames, train), *extras, detail]
        return [*super().encode(halve(frames), train), *extras, whole, detail]

    def inputs(self, features: Map, guess: Guess | None) -> LevelInputs:
        config, inputs = self.config, super().inputs(features, guess)
        if guess or not config.shared_levels:
            return inputs
        # The one decoder needs the same inputs at the coarsest scale.
        return inputs._replace(handover=jnp.zeros((*features.shape[:3], config.handover_channels), config.dtype))

    def level_module(self, index: int, layers: Layers) -> Level:
        config = self.config
        kind = layers.recomputed(level_class(config, SmallPwcLevel if config.family == "pwc" else SmallLevel))
        return kind(config, layers, config.passes[index], name="level" if config.shared_levels else f"level{index}")

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Guess | None, options: Options) -> tuple[Estimate, Guess]:
        config, later = self.config, self.config.passes[index + 1 :]
        estimate, onward = super().level(index, pyramid, guess, options)
        if config.passes[index] in later:  # The next pass stays at this scale.
            assert onward.handover is not None
            return estimate, Guess(estimate.flow, average_pool(onward.handover, 2))
        if config.refiner_width and not later:
            estimate = _refined(config, Layers.of(config, options.train, options.true_gradient), pyramid, estimate)
        return estimate, onward


def _refined(config: SmallConfig, layers: Layers, pyramid: list[Map], finest: Estimate) -> Estimate:
    rows, detail, decoded = finest.flow.shape[0], pyramid[-1], finest.features
    assert decoded is not None
    flow, upsampled, features = finest.flow, finest.finest_flow, [decoded, pyramid[config.levels - 1][:rows]]
    if config.halved_frames:  # Everything moves to a grid that is twice as fine.
        cell = config.finest_stride
        flow = average_pool(upsampled, cell // 2) / (cell // 2)
        upsampled = 2 * upsampled.repeat(2, axis=1).repeat(2, axis=2)
        cells = layers.unit(decoded, 4 * config.refiner_width, 1, "refiner_handover")
        edges = layers.unit(pyramid[-2][:rows], config.refiner_width, 2 * cell - 2, "edges", stride=cell)
        features = [depth_to_space(cells, 2), edges]

    refiner = layers.recomputed(Refiner)(
        layers,
        width=config.refiner_width,
        blocks=1 if config.halved_frames else 2,
        unbiased=config.unbiased_refiner,
        searches=config.patch_search,
        polish_width=config.polish_width,
        name="refiner",
    )
    upsampled, quality = refiner(flow, upsampled, detail[:rows], swap(detail)[:rows], features)
    refined = finest._replace(upsampled=upsampled, quality=quality)
    if config.still_width:
        grey = pyramid[config.levels + config.blank_check]
        refined = StillGate(layers, config.still_width, name="still_gate")(refined, grey[:rows], swap(grey)[:rows])
    if config.blank_check and not layers.train:
        assert refined.quality is not None
        coarse = pyramid[config.levels]
        refined = refined._replace(
            upsampled=blanks.stilled(refined.finest_flow, detail[:rows], swap(detail)[:rows]),
            quality=refined.quality - blanks.doubt(coarse[:rows], swap(coarse)[:rows], refined.finest_flow),
        )
    return refined
