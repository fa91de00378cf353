"""The networks, as Flax modules. `build(config).apply(variables, frame1, frame2)` gives one `Estimate` a level."""

from iofpl_jax.models.assembly import build
from iofpl_jax.models.config import HD3_ZOO, CueConfig, ModelConfig
from iofpl_jax.models.factory import Variables, initialize
from iofpl_jax.ops.estimate import Estimate

__all__ = ["HD3_ZOO", "CueConfig", "Estimate", "ModelConfig", "Variables", "build", "initialize"]
