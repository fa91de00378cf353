"""A model's settings. The defaults are IOFPL as in the paper; `HD3_ZOO` has every change switched off."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, Self

from iofpl_jax import own, settings
from iofpl_jax.settings import bounded

WIDEST = 2**16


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
    stop_gradient: bool | float | tuple[bool | float, ...] = bounded(True, 0, 1)  # A share, or one for each passage.
    sampling: bool = True
    sad: bool = True
    cues: CueConfig = CueConfig()
    radius: int = bounded(4, 1, 32)
    bidirectional: bool = True
    leaky: bool = True

    # The names of one's own parts.
    level: str = ""
    cost: str = ""  # In place of `sampling` and `sad`.

    # Size.
    levels: int = bounded(5, 1, 12)
    finest_stride: Literal[2, 4, 8] = 4
    encoder: str = "dla"
    encoder_widths: tuple[int, ...] = bounded((), 2, WIDEST)  # At strides 2, 4, 8, ...; empty for the encoder's own.
    decoder: Literal["hda", "resnet"] = "hda"
    decoder_width: int = bounded(128, 4, WIDEST)
    decoder_blocks: int = bounded(2, 1, 256)
    context: bool = True

    # How the model is computed. None changes its variables.
    dtype: Literal["float32", "bfloat16", "float64"] = "float32"  # Float64 is for checks, under `jax_enable_x64`.
    remat: bool = False
    plain_cost_volume: bool = False

    # HD³'s conventions, which only a subclass makes into settings.
    batch_norm = True
    align_corners = True

    def __post_init__(self) -> None:
        settings.check(self, "model.")
        own_parts(self)
        settings.require(*self._rules())

    def _rules(self) -> list[settings.Rule]:
        is_own, shares = own.find("model.encoder", self.encoder), self.stop_gradient
        return [
            (self.cues.names and not self.bidirectional, "The cues need model.bidirectional=True."),
            (self.components == 1 and self.bidirectional, "Stereo needs model.bidirectional=False."),
            (
                isinstance(shares, tuple) and len(shares) != self.levels - 1,
                f"model.stop_gradient needs one value, or one for each of the {self.levels - 1} passages between the "
                f"levels, but is {shares}.",
            ),
            (
                self.batch_norm and self.encoder == "shared",
                "Levels cannot share BatchNorm statistics: set model.batch_norm=False.",
            ),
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
        ]

    @property
    def components(self) -> int:
        """Of the flow within the network."""
        return self.result_components

    @property
    def result_components(self) -> int:
        return 1 if self.task == "stereo" else 2

    @property
    def offsets(self) -> int:
        return (2 * self.radius + 1) ** self.components

    @property
    def handover_channels(self) -> int:
        return self.offsets

    @property
    def passes(self) -> list[int]:
        """The level of each estimate, in order. Level 0 is the coarsest."""
        return [*range(self.levels)]

    @property
    def stopped_shares(self) -> list[float]:
        """For each of the `passes`, the share of the gradient that is stopped after it."""
        shares = self.stop_gradient if isinstance(self.stop_gradient, tuple) else (self.stop_gradient,) * self.levels
        return [float((*shares, 0)[level]) for level in self.passes]

    @property
    def takes_previous(self) -> bool:
        """Whether the model has a use for the frame before."""
        return False

    @property
    def finest_cell(self) -> int:
        """The side of the finest level's cells, in the frames' own pixels."""
        return self.finest_stride

    @property
    def coarsest_stride(self) -> int:
        """Frames must be multiples of this in both sides."""
        return self.finest_cell << (self.levels - 1)

    @property
    def stage_widths(self) -> tuple[int, ...]:
        return (self.encoder_widths or own.ENCODER_WIDTHS[self.encoder])[: self._stage_count]

    @property
    def _stage_count(self) -> int:
        return self.finest_stride.bit_length() - 1 + (0 if self.encoder == "shared" else self.levels - 1)

    def for_size(self, size: tuple[int, int]) -> Self:
        """The settings with which the same weights serve frames of this `size`."""
        return self


def own_parts(config: ModelConfig) -> tuple[int, ...]:
    """Which definitions the model's own parts have now. Empty if it has none."""
    found = (own.find(f"model.{key}", getattr(config, key)) for key in ("encoder", "level", "cost"))
    return tuple(part.number for part in found if part)


NO_CUES = CueConfig(forward_backward=False, reverse=False, density=False, out_of_image=False)
HD3_ZOO = ModelConfig(
    context=False, stop_gradient=False, sampling=False, sad=False, cues=NO_CUES, bidirectional=False, leaky=False
)
