"""An addition for small models: one level that serves every scale, and may run several times at the coarse ones."""

from collections.abc import Callable

import jax.numpy as jnp

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.level import Guess, LevelInputs, LevelOutput
from iofpl_jax.ops.resizing import average_pool


def shared_pass(
    config: ModelConfig, level: Callable[[LevelInputs], LevelOutput], index: int, inputs: LevelInputs
) -> LevelOutput:
    """`level` as the one of `config.passes` that has this `index`."""
    if inputs.handover is None:  # The one decoder needs the same inputs at the coarsest scale.
        inputs = inputs._replace(handover=jnp.zeros((*inputs.first.shape[:3], config.handover_channels), config.dtype))
    output = level(inputs)
    if config.passes[index] not in config.passes[index + 1 :]:
        return output
    assert output.guess.handover is not None
    return output._replace(guess=Guess(output.estimate.flow, average_pool(output.guess.handover, 2)))
