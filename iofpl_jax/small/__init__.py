"""The small shipped models. They build on the paper's level, and `models.build` takes their settings too."""

from iofpl_jax.models.factory import network_for
from iofpl_jax.small.config import SmallConfig
from iofpl_jax.small.fused import FusedPyramid
from iofpl_jax.small.pyramid import SmallPyramid

__all__ = ["SmallConfig"]


@network_for.register
def _network(config: SmallConfig) -> SmallPyramid:
    return FusedPyramid(config) if config.fusion_width else SmallPyramid(config)
