"""A config's training step with abstract arguments, for tracing and compiling it without data or weights."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from iofpl_jax import models
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.training import optimizers
from iofpl_jax.training.config import Config
from iofpl_jax.training.state import TrainState, create_state
from iofpl_jax.training.step import parallel_step
from iofpl_jax.weights.exported import Weights


def abstract_step(config: Config, devices: int) -> tuple[Callable, TrainState, Batch]:
    """The step, and the shapes of its state and batch. A teacher has the student's architecture."""
    schedule = optimizers.learning_rate_schedule(config.optimizer, total_steps=1000, steps_per_epoch=10)
    optimizer = optimizers.optimizer(config.optimizer, schedule)

    def new_state() -> TrainState:
        weights = Weights(
            config.model, models.initialize(dataclasses.replace(config.model, remat=False), jax.random.key(0))
        )
        return create_state(weights, optimizer, weights if config.distill.has_teacher else None)

    pixels = (devices, config.train.batch_size // devices, *config.data.augment.crop)
    frames, flow = (jax.ShapeDtypeStruct((*pixels, 3), np.uint8), jax.ShapeDtypeStruct((*pixels, 2), np.float32))
    valid = jax.ShapeDtypeStruct(pixels, bool)
    fields = {"frame1": frames, "frame2": frames, "flow": flow, "valid": valid}
    if config.model.bidirectional and config.data.name.startswith(("chairs2", "things", "synthetic")):
        fields |= {"backward": flow, "backward_valid": valid}
    if config.distill.has_teacher:
        fields |= {"plain1": frames, "plain2": frames}
    step = parallel_step(config, sparse="kitti" in config.data.name)
    return step, jax.eval_shape(new_state), Batch(**fields)  # type: ignore[arg-type]
