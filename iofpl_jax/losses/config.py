"""The loss's settings."""

from dataclasses import dataclass

from iofpl_jax import own, settings
from iofpl_jax.settings import bounded


@dataclass(frozen=True)
class LossConfig:
    """The `loss` section of a config: see docs/configuration.md.

    >>> LossConfig(max_pooling=False).level_decay
    1.0
    """

    max_pooling: bool = True
    dense_fraction: float = bounded(0.9, 1e-3, 1)  # The paper gives no α: see docs/claims.md.
    sparse_fraction: float = bounded(0.9, 1e-3, 1)
    level_decay: float = bounded(1.0, 0)  # Each level's weight against the next finer one's.
    upsampled_weight: float = bounded(0.5, 0)  # Of the loss after learned upsampling.
    error_power: float = bounded(0.0, 0, 1)  # That loss grows as the error's logarithm at 0, and as the error at 1.
    name: str = ""  # Of one's own loss.

    def __post_init__(self) -> None:
        settings.check(self, "loss.")
        own.find("loss.name", self.name)
