"""The pyramid with a `Refiner` after its finest level."""

import flax.linen as nn

from iofpl_jax.models.directions import swap
from iofpl_jax.models.encoders import standardize
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelOutput
from iofpl_jax.models.parts import blanks
from iofpl_jax.models.pyramid import Options, Pyramid
from iofpl_jax.models.refiner import Refiner, softened
from iofpl_jax.ops.arrays import Frames, Map
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import halve, local_contrast
from iofpl_jax.ops.resizing import average_pool, depth_to_space


class RefinedPyramid(Pyramid):
    @nn.compact
    def encode(self, frames: Frames, train: bool = False) -> list[Map]:
        """With the frames' fine detail as a last map. Before it come any coarse detail, and whole frames if halved."""
        config, whole = self.config, standardize(frames)
        detail = softened(local_contrast(whole)) if config.patch_search else local_contrast(whole)
        coarse = [blanks.coarse_detail(whole)] if config.blank_check else []
        if not config.halved_frames:
            return [*super().encode(frames, train), *coarse, detail]
        return [*super().encode(halve(frames), train), *coarse, whole, detail]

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
    if config.blank_check and not layers.train:
        coarse = pyramid[config.levels]
        quality -= blanks.doubt(coarse[:rows], swap(coarse)[:rows], upsampled)
        upsampled = blanks.stilled(upsampled, detail[:rows], swap(detail)[:rows])
    return finest._replace(upsampled=upsampled, quality=quality)
