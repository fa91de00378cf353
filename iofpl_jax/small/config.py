"""The settings that the small models add to the paper's."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from iofpl_jax import settings
from iofpl_jax.models.config import WIDEST, ModelConfig
from iofpl_jax.settings import bounded

# A shared level is repeated until the shorter side has fewer cells than this, as in training.
_COARSEST_CELLS = 8
_LONGEST_ASPECT = 4  # A longer strip counts as wider than it is, since motion may run along it.


@dataclass(frozen=True, kw_only=True)
class SmallConfig(ModelConfig):
    """A `models.ModelConfig` with the keys for small models in docs/configuration.md. Its defaults change nothing.

    >>> SmallConfig(encoder="shared", shared_levels=True, batch_norm=False, coarse_passes=2, levels=3).passes
    [0, 0, 1, 2]
    """

    # The level.
    shared_levels: bool = False
    coarse_passes: int = bounded(1, 1, 8)  # How often a shared level runs at each scale but the two finest.
    handover_width: int = bounded(0, 0, WIDEST)  # 0 for HD³'s: as many channels as the window has offsets.
    batch_norm: bool = True
    cost_shortcut: bool = False
    normalize_features: bool = False
    relative_flow: bool = False
    learned_upsampling: bool = False
    align_corners: bool = True
    fill_width: int = bounded(0, 0, WIDEST)  # 0 for no filling from neighbours.
    signed_disparity: bool = False  # Stereo searches as flow does: to either side, and a little up and down.

    # The refiner, and what needs one.
    refiner_width: int = bounded(0, 0, WIDEST)  # 0 for no refiner.
    unbiased_refiner: bool = False
    halved_frames: bool = False  # The levels work at half size, and the refiner alone at full size.
    patch_search: bool = False  # The refiner searches for better vectors, and learns which to take.
    fusion_width: int = bounded(0, 0, WIDEST)  # 0 for no second opinion from the mirrored frames and the frame before.
    polish_width: int = bounded(0, 0, WIDEST)  # 0 for no last correction after the refiner, at half size.
    still_width: int = bounded(0, 0, WIDEST)  # 0 for no gate that gives still overlays zero flow, pixel by pixel.
    blank_check: bool = False  # No confidence if the flow aligns no part of the frames, and no flow if both are flat.

    def _rules(self) -> list[settings.Rule]:
        refining = "unbiased_refiner halved_frames patch_search fusion_width polish_width still_width blank_check"
        return [
            *super()._rules(),
            *(
                (getattr(self, key) and not self.refiner_width, f"model.{key} needs a model.refiner_width.")
                for key in refining.split()
            ),
            (self.signed_disparity and self.task != "stereo", "model.signed_disparity needs model.task='stereo'."),
            (self.shared_levels and self.encoder != "shared", "model.shared_levels needs model.encoder='shared'."),
            (self.coarse_passes > 1 and not self.shared_levels, "model.coarse_passes needs model.shared_levels=True."),
            (
                self.patch_search and (self.unbiased_refiner or self.task != "flow"),
                "model.patch_search needs model.unbiased_refiner=False and model.task='flow'.",
            ),
            (
                self.fusion_width and not (self.shared_levels and self.cues.names and self.levels > 2),
                "model.fusion_width needs model.shared_levels=True, the cues and three levels. Or set it to 0.",
            ),
            (self.blank_check and self.finest_stride < 4, "model.blank_check needs a model.finest_stride of 4 or 8."),
            (self.fill_width and self.family == "pwc", "PWC-Net has no filling: set model.fill_width=0."),
            (self.fill_width and not self.learned_upsampling, "Filling learns from model.learned_upsampling=True."),
            (self.refiner_width and not self.learned_upsampling, "The refiner needs model.learned_upsampling=True."),
        ]

    @property
    def components(self) -> int:
        return 2 if self.signed_disparity else self.result_components

    @property
    def handover_channels(self) -> int:
        return self.handover_width or self.offsets

    @property
    def passes(self) -> list[int]:
        coarse = range(self.levels - 2)
        return [level for level in range(self.levels) for _ in range(self.coarse_passes if level in coarse else 1)]

    @property
    def takes_previous(self) -> bool:
        return bool(self.fusion_width)

    @property
    def finest_cell(self) -> int:
        return self.finest_stride << self.halved_frames

    def for_size(self, size: tuple[int, int]) -> Self:
        """Levels that share their weights are as many as frames of this `size` call for. New ones are the coarsest."""
        if not self.shared_levels:
            return self
        side = max(min(size), max(size) // _LONGEST_ASPECT)
        levels, shares = (side // (self.finest_cell * _COARSEST_CELLS)).bit_length() + 1, self.stop_gradient
        if isinstance(shares, tuple):
            shares = tuple(reversed([*shares[::-1], *(shares[:1] or (True,)) * levels][: levels - 1]))
        fusion_width = self.fusion_width if levels > 2 else 0
        return dataclasses.replace(self, levels=levels, stop_gradient=shares, fusion_width=fusion_width)


def parse_model(values: Mapping[str, Any]) -> ModelConfig:
    """The `model` section of a config: the paper's class, unless it uses any of the small models' keys."""
    config = settings.parse(SmallConfig, values, "model.")
    papers = {field.name: getattr(config, field.name) for field in dataclasses.fields(ModelConfig)}
    added = (field for field in dataclasses.fields(config) if field.name not in papers)
    return config if any(getattr(config, field.name) != field.default for field in added) else ModelConfig(**papers)


def model_keys(config: ModelConfig) -> dict[str, Any]:
    """The reverse of `parse_model`: every key of the section."""
    return dataclasses.asdict(SmallConfig()) | dataclasses.asdict(config)
