"""The train state."""

from typing import Any

import jax.numpy as jnp
import optax
from flax import struct
from flax.training import train_state
from jaxtyping import Array, Int

from iofpl_jax import models
from iofpl_jax.models import ModelConfig, Variables
from iofpl_jax.weights.exported import Weights


class TrainState(train_state.TrainState):
    """Flax's train state, with BatchNorm statistics and a frozen teacher. It has no device axis.

    >>> from iofpl_jax.training import initial_state, load_config
    >>> sorted(initial_state(load_config("finetune"), optax.sgd(1e-3)).variables)
    ['batch_stats', 'params']
    """

    batch_stats: Any
    skipped: Int[Array, ""]
    """Steps that changed nothing because their loss or gradient was not finite."""
    skipped_in_a_row: Int[Array, ""]
    teacher: Variables | None = None
    teacher_config: ModelConfig | None = struct.field(pytree_node=False, default=None)

    @property
    def variables(self) -> Variables:
        """What the model's `apply` and `iofpl_jax.save` take."""

        return {"params": self.params, "batch_stats": self.batch_stats}


def create_state(weights: Weights, tx: optax.GradientTransformation, teacher: Weights | None = None) -> TrainState:
    step, skipped, skipped_in_a_row = (jnp.zeros((), jnp.int32) for _ in range(3))
    return TrainState(
        step=step,
        apply_fn=models.build(weights.config).apply,
        params=weights.variables["params"],
        tx=tx,
        opt_state=tx.init(weights.variables["params"]),
        batch_stats=weights.variables["batch_stats"],
        skipped=skipped,
        skipped_in_a_row=skipped_in_a_row,
        teacher=teacher.variables if teacher else None,
        teacher_config=teacher.config if teacher else None,
    )
