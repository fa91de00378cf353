"""A run's settings, typed and frozen. Config files fill these in; docs/configuration.md explains each key."""

from dataclasses import dataclass, field
from typing import Literal

from iofpl_jax import own
from iofpl_jax.data.config import DataConfig
from iofpl_jax.losses import FilterConfig
from iofpl_jax.losses.config import LossConfig
from iofpl_jax.models import ModelConfig
from iofpl_jax.settings import bounded, require
from iofpl_jax.small.config import parse_model

# These do not change what is learned.
FREE_KEYS = (
    *("data.root", "data.workers", "data.threads", "data.monitor", "data.monitor_root"),
    *("model.remat", "train.log_every", "train.checkpoint_every", "train.keep_checkpoints", "train.profile"),
)


@dataclass(frozen=True)
class OptimizerConfig:
    name: str = "adam"  # With the weight decay in the gradient, as in HD³. `own.BUILT_IN` has the others.
    learning_rate: float = bounded(4e-4, 0)
    weight_decay: float = bounded(1e-4, 0)  # HD³'s 4e-4 stands against the sum of four GPUs' losses, not their mean.
    schedule: Literal["halving", "linear", "cosine", "one_cycle", "constant"] = "halving"
    milestones: tuple[int, ...] = bounded((70, 100, 130, 160), 1)  # Epochs at which `halving` halves.
    scale_milestones: bool = True  # With `train.steps`, they keep their share of `train.epochs`.
    warmup_steps: int = bounded(0, 0)
    clip_norm: float = bounded(0.0, 0)  # 0 does not clip.
    clip_part_norm: float = bounded(0.0, 0)  # The same for each device and accumulation step, before they are averaged.
    encoder_rate: float = bounded(1.0, 0)  # As a multiple of `learning_rate`. 0 also freezes its statistics.

    def __post_init__(self) -> None:
        own.find("optimizer.name", self.name)


@dataclass(frozen=True)
class TrainConfig:
    batch_size: int = bounded(64, 1)  # Over all devices and accumulation steps.
    accumulation: int = bounded(1, 1)
    epochs: int = bounded(200, 1)
    steps: int = bounded(0, 0)  # Overrides `epochs` unless it is 0.
    freeze_statistics: bool = False
    frozen_share: float = bounded(0.0, 0, 1)  # The last share of the steps, in which the statistics are frozen.
    log_every: int = bounded(50, 1)
    validate_every: int = bounded(2000, 1)
    checkpoint_every: int = bounded(1000, 1)
    keep_checkpoints: int = bounded(2, 2)
    max_skipped_in_a_row: int = bounded(20, 1)
    profile: bool = False


@dataclass(frozen=True)
class DistillConfig:
    """Distillation is on when there is a `teacher` or a folder of `labels`."""

    teacher: str = ""  # A checkpoint, or `init_from` for the weights that the run starts from.
    labels: str = ""  # What `iofpl pseudo-label` wrote; takes the teacher's place.
    weight: float = bounded(0.1, 0, 1)
    filters: FilterConfig = FilterConfig()

    @property
    def has_teacher(self) -> bool:
        return bool(self.teacher) and not self.labels


@dataclass(frozen=True)
class Config:
    seed: int = bounded(0, 0, 2**31 - 1)
    init_from: str = ""
    init_encoder_from: str = ""  # A file, a name on the Hugging Face hub, or `imagenet` for the encoder's usual one.
    model: ModelConfig = field(default=ModelConfig(), metadata={"parse": parse_model})
    loss: LossConfig = LossConfig()
    data: DataConfig = DataConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    train: TrainConfig = TrainConfig()
    distill: DistillConfig = DistillConfig()

    def __post_init__(self) -> None:
        augment, stride, stereo = self.data.augment, self.model.coarsest_stride, self.model.task == "stereo"
        require(
            (
                any(side % stride for side in augment.crop),
                f"data.augment.crop is {augment.crop}, but this model needs multiples of {stride}.",
            ),
            (
                self.model.components == 1 and (augment.flip_horizontal or augment.rotation or augment.relative),
                "Stereo pairs must stay rectified: turn off data.augment.flip_horizontal, rotation and relative.",
            ),
            (
                stereo and (self.distill.teacher or self.distill.labels),
                "Distillation is for flow models: leave distill.teacher and distill.labels empty.",
            ),
            (
                self.init_from and self.init_encoder_from not in ("", "imagenet"),
                "init_from already sets the encoder: leave init_encoder_from empty.",
            ),
        )
