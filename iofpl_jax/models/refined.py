"""The pyramid with a `Refiner` after its finest level."""

import flax.linen as nn
import jax.numpy as jnp

from iofpl_jax.models.directions import swap
from iofpl_jax.models.encoders import standardize
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelOutput
from iofpl_jax.models.parts import blanks
from iofpl_jax.models.parts.stillness import StillGate
from iofpl_jax.models.pyramid import Options, Pyramid
from iofpl_jax.models.refiner import Refiner, softened
from iofpl_jax.ops.arrays import Frames, Map
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import halve, local_contrast
from iofpl_jax.ops.resizing import average_pool, depth_to_space


class RefinedPyramid(Pyramid):
    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """The levels' maps; then any coarse detail, grey frames and whole frames; and last the frames' fine detail."""
        config, whole = self.config, standardize(frames)
        detail = softened(local_contrast(whole)) if config.patch_search else local_contrast(whole)
        extras = [blanks.coarse_detail(whole)] if config.blank_check else []
        extras += [sum(jnp.split(whole, 3, axis=-1), jnp.zeros((), whole.dtype)) / 3] if config.still_width else []
        if not config.halved_frames:
            return [*super().encode(frames, train), *extras, detail]
        return [*super().encode(halve(frames), train), *extras, whole, detail]

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Guess, options: Options) -> LevelOutput:
        output = super().level(index, pyramid, guess, options)
        if index < len(self.config.passes) - 1:
            return output
        layers = Layers.of(self.config, options.train, options.true_gradient)
        return output._replace(estimate=_refined(self, layers, pyramid, output.estimate, output.features))


def _refined(network: Pyramid, layers: Layers, pyramid: list[Map], finest: Estimate, decoded: Map) -> Estimate:
    config, rows, detail = network.config, finest.flow.shape[0], pyramid[-1]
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
