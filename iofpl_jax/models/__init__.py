"""The paper's network. `build(config).apply(variables, frame1, frame2)` gives one `Estimate` for each level."""

from iofpl_jax.models.config import HD3_ZOO, CueConfig, ModelConfig
from iofpl_jax.models.factory import Variables, apply_level, build, encode, initialize
from iofpl_jax.models.level import Guess, Level, LevelInputs
from iofpl_jax.ops.estimate import Estimate

__all__ = [
    "HD3_ZOO",
    "CueConfig",
    "Estimate",
    "Guess",
    "Level",
    "LevelInputs",
    "ModelConfig",
    "Variables",
    "apply_level",
    "build",
    "encode",
    "initialize",
]
