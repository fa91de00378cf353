"""A model's settings. The defaults are IOFPL as in the paper; `HD3_ZOO` has every change switched off."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Literal

from iofpl_jax import own, settings
from iofpl_jax.errors import InputError
from iofpl_jax.settings import bounded

_WIDEST = 2**16
_STAGE_WIDTHS = {
    "dla": (32, 64, 128, 256, 512, 512),
    "vgg": (16, 32, 64, 96, 128, 196),
    "shared": (16, 32),
    "resnet18": (64, 64, 128, 256, 256, 256),
    "resnet34": (64, 64, 128, 256, 256, 256),
    "resnet50": (64, 256, 512, 1024, 1024, 1024),
}


@dataclass(frozen=True)
class CueConfig:
    """Which of `ops.flow_cues` the decoders see.

    >>> CueConfig(reverse=False, density=False).names
    ('forward_backward', 'out_of_image')
    """

    forward_backward: bool = True
    reverse: bool = True
    density: bool = True
    out_of_image: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, wanted in dataclasses.asdict(self).items() if wanted)

    @property
    def channels(self) -> list[tuple[str, int]]:
        """The cue and component of each channel that they add, in order."""
        return [(name, i) for name in self.names for i in range(2 if name in ("forward_backward", "reverse") else 1)]


@dataclass(frozen=True, kw_only=True)
class ModelConfig:
    """The `model` section of a config, checked and hashable: see docs/configuration.md.

    >>> ModelConfig(levels=3, encoder="vgg").coarsest_stride
    16
    """

    family: Literal["hd3", "pwc"] = "hd3"
    task: Literal["flow", "stereo"] = "flow"

    # The paper's changes. Loss max-pooling is a setting of the loss.
    stop_gradient: bool = True
    sampling: bool = True
    sad: bool = True
    cues: CueConfig = CueConfig()
    radius: int = bounded(4, 1, 32)
    bidirectional: bool = True
    leaky: bool = True
    cost: str = ""  # The name of one's own, in place of `sampling` and `sad`.

    # Size.
    levels: int = bounded(5, 1, 12)
    finest_stride: Literal[2, 4, 8] = 4
    encoder: str = "dla"  # Or `vgg`, `shared`, `resnet18`, `resnet34`, `resnet50`, or one's own.
    encoder_widths: tuple[int, ...] = bounded((), 2, _WIDEST)  # At strides 2, 4, 8, ...; empty for the encoder's own.
    decoder: Literal["hda", "resnet"] = "hda"
    decoder_width: int = bounded(128, 4, _WIDEST)
    decoder_blocks: int = bounded(2, 1, 256)
    context: bool = False

    # Additions for small models, all off in the paper.
    shared_levels: bool = False
    coarse_passes: int = bounded(1, 1, 8)  # How often a shared level runs at each scale but the two finest.
    handover_width: int = bounded(0, 0, _WIDEST)  # 0 for HD³'s: as many channels as the window has offsets.
    batch_norm: bool = True
    cost_shortcut: bool = False
    normalize_features: bool = False
    relative_flow: bool = False
    learned_upsampling: bool = False
    refiner_width: int = bounded(0, 0, _WIDEST)  # 0 for no refiner.
    align_corners: bool = True
    unbiased_refiner: bool = False
    fill_width: int = bounded(0, 0, _WIDEST)  # 0 for no filling from neighbours.
    halved_frames: bool = False  # The levels work at half size, and the refiner alone at full size.
    patch_search: bool = False  # The refiner searches for better vectors, and learns which to take.
    fusion_width: int = bounded(0, 0, _WIDEST)  # 0 for no second opinion from the mirrored frames and the frame before.
    polish_width: int = bounded(0, 0, _WIDEST)  # 0 for no last correction after the refiner, at half size.
    still_width: int = bounded(0, 0, _WIDEST)  # 0 for no gate that gives still overlays zero flow, pixel by pixel.
    blank_check: bool = False  # No confidence if the flow aligns no part of the frames, and no flow if both are flat.
    signed_disparity: bool = False  # Stereo searches as flow does: to either side, and a little up and down.

    # How the model is computed. Neither changes its variables.
    dtype: Literal["float32", "bfloat16", "float64"] = "float32"  # Float64 is for checks, under `jax_enable_x64`.
    remat: bool = False

    def __post_init__(self) -> None:
        settings.check(self, "model.")
        is_own = own.find("model.encoder", self.encoder)
        own.find("model.cost", self.cost)
        for broken, remedy in (
            (self.cues.names and not self.bidirectional, "The cues need model.bidirectional=True."),
            (self.components == 1 and self.bidirectional, "Stereo needs model.bidirectional=False."),
            (self.signed_disparity and self.task != "stereo", "model.signed_disparity needs model.task='stereo'."),
            (
                self.shared_levels and (self.encoder != "shared" or self.context),
                "model.shared_levels needs model.encoder='shared' and model.context=False.",
            ),
            (
                self.batch_norm and (self.shared_levels or self.encoder == "shared"),
                "Levels cannot share BatchNorm statistics: set model.batch_norm=False.",
            ),
            (self.coarse_passes > 1 and not self.shared_levels, "model.coarse_passes needs model.shared_levels=True."),
            (self.unbiased_refiner and not self.refiner_width, "model.unbiased_refiner needs a model.refiner_width."),
            (self.halved_frames and not self.refiner_width, "model.halved_frames needs a model.refiner_width."),
            (
                self.patch_search and (not self.refiner_width or self.unbiased_refiner or self.task != "flow"),
                "model.patch_search needs a model.refiner_width, model.unbiased_refiner=False and model.task='flow'.",
            ),
            (self.fill_width and self.family == "pwc", "PWC-Net has no filling: set model.fill_width=0."),
            (self.fill_width and not self.learned_upsampling, "Filling learns from model.learned_upsampling=True."),
            (self.refiner_width and not self.learned_upsampling, "The refiner needs model.learned_upsampling=True."),
            (
                self.family == "pwc" and (self.bidirectional or self.task != "flow" or self.encoder != "vgg"),
                "PWC-Net needs model.task='flow', model.encoder='vgg' and model.bidirectional=False.",
            ),
            (
                not is_own and self.encoder.startswith("resnet") and (self.encoder_widths or not self.batch_norm),
                "A ResNet keeps its own layers: leave model.encoder_widths empty, and set model.batch_norm=True.",
            ),
            (
                not is_own and len(self.stage_widths) < self._stage_count,
                f"model.encoder_widths needs {self._stage_count} values to reach this model's strides.",
            ),
        ):
            if broken:
                raise InputError(remedy)
        self._drop_unsupported_parts()

    def _drop_unsupported_parts(self) -> None:
        """No error, since a program may derive its config from a shipped model's, and know nothing of these parts."""
        refiner = "a model.refiner_width"
        can_fuse = self.shared_levels and self.cues.names and self.levels > 2
        for key, off, is_supported, needs in (
            ("fusion_width", 0, can_fuse, f"{refiner}, model.shared_levels=True, the cues and three levels"),
            ("polish_width", 0, True, refiner),
            ("still_width", 0, True, refiner),
            ("blank_check", False, self.finest_stride >= 4, f"{refiner}, and a model.finest_stride of 4 or 8"),
        ):
            if getattr(self, key) and not (self.refiner_width and is_supported):
                warnings.warn(f"model.{key} is switched off: it needs {needs}.", stacklevel=4)
                object.__setattr__(self, key, off)

    @property
    def components(self) -> int:
        """Of the flow within the network."""
        return 1 if self.task == "stereo" and not self.signed_disparity else 2

    @property
    def result_components(self) -> int:
        return 1 if self.task == "stereo" else 2

    @property
    def offsets(self) -> int:
        return (2 * self.radius + 1) ** self.components

    @property
    def handover_channels(self) -> int:
        return self.handover_width or self.offsets

    @property
    def passes(self) -> list[int]:
        """The level of each estimate, in order. Level 0 is the coarsest."""
        coarse = range(self.levels - 2)
        return [level for level in range(self.levels) for _ in range(self.coarse_passes if level in coarse else 1)]

    @property
    def finest_cell(self) -> int:
        """The side of the finest level's cells, in the frames' own pixels."""
        return self.finest_stride << self.halved_frames

    @property
    def coarsest_stride(self) -> int:
        """Frames must be multiples of this in both sides."""
        return self.finest_cell << (self.levels - 1)

    @property
    def stage_widths(self) -> tuple[int, ...]:
        return (self.encoder_widths or _STAGE_WIDTHS[self.encoder])[: self._stage_count]

    @property
    def _stage_count(self) -> int:
        return self.finest_stride.bit_length() - 1 + (0 if self.encoder == "shared" else self.levels - 1)


def own_parts(config: ModelConfig) -> tuple[int, ...]:
    """Which definitions the model's own parts have now. Empty if it has none."""
    found = own.find("model.encoder", config.encoder), own.find("model.cost", config.cost)
    return tuple(part.number for part in found if part)


NO_CUES = CueConfig(forward_backward=False, reverse=False, density=False, out_of_image=False)
HD3_ZOO = ModelConfig(stop_gradient=False, sampling=False, sad=False, cues=NO_CUES, bidirectional=False, leaky=False)
