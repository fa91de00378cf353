"""The networks, as Flax modules. `build(config).apply(variables, frame1, frame2)` gives one `Estimate` a level."""

from iofpl_jax.models.assembly import build
from iofpl_jax.models.config import HD3_ZOO, CueConfig, ModelConfig
from iofpl_jax.models.factory import Variables, initialize

__all__ = ["HD3_ZOO", "CueConfig", "ModelConfig", "Variables", "build", "initialize"]
