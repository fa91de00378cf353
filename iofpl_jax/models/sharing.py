"""An addition for small models: one level that serves every scale, and may run several times at the coarse ones."""

import itertools

import jax.numpy as jnp

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.layers import Flow, Map
from iofpl_jax.models.level import LevelOutput
from iofpl_jax.models.pyramid import Stage
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.resizing import average_pool


def shared_stages(config: ModelConfig, stage: Stage) -> list[Stage]:
    """`stage` at each of `config.passes`."""

    def level(
        first: Map, second: Map, incoming: Flow, opposite: Flow | None, handover: Map | None, probe: Map | None
    ) -> LevelOutput:
        if handover is None:  # The one decoder needs the same inputs at the coarsest scale.
            handover = jnp.zeros((*first.shape[:3], config.handover_channels), config.dtype)
        return stage.level(first, second, incoming, opposite, handover, probe)

    return [
        Stage(scale, level, _stay if upcoming == scale else stage.pass_on)
        for scale, upcoming in itertools.pairwise([*config.passes, -1])
    ]


def _stay(estimate: Estimate, handover: Map | None) -> tuple[Flow, Map]:
    assert handover is not None
    return estimate.flow, average_pool(handover, 2)
