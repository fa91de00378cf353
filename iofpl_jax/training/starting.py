"""What a loop of one's own starts from: a state, and batches."""

from collections.abc import Generator
from functools import partial

import jax
import optax
from ml_collections import ConfigDict

from iofpl_jax.data import pipeline
from iofpl_jax.data.echoes import echoed
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.training.plan import make_plan
from iofpl_jax.training.state import TrainState, create_state


def initial_state(config: ConfigDict | Config, optimizer: optax.GradientTransformation | None = None) -> TrainState:
    """The state that a run of this config starts from, with any teacher.

    Args:
        config: as from `load_config`.
        optimizer: in place of the config's, whose schedule needs the length of the config's dataset.

    >>> from iofpl_jax.training import load_config
    >>> initial_state(load_config("finetune"), optax.sgd(1e-3)).step.item()
    0
    """
    config = typed(config)
    student, teacher = initial_weights(config)
    # One program for the optimiser's zeros, instead of one for each shape.
    return jax.jit(create_state, static_argnums=1)(
        student, optimizer if optimizer is not None else make_plan(config, on_devices=False).optimizer, teacher
    )


def batches(config: ConfigDict | Config, start: int = 0) -> Generator[Batch, None, None]:
    """The batches that a run of this config sees, without end: NumPy arrays with no device axis.

    Args:
        config: as from `load_config`.
        start: the step to begin at.

    >>> from iofpl_jax.training import load_config
    >>> next(batches(load_config("hd3_synthetic", {"train.batch_size": 1}))).flow.shape
    (1, 128, 192, 2)
    """
    config = typed(config)
    plan, size = make_plan(config, on_devices=False), config.train.batch_size
    examples = pipeline.example_stream(plan.training_data, config.data, plan.extras, config.seed)
    loaded = partial(pipeline.batches, examples, config.data, size)
    return echoed(loaded, start * size, size, config.data.showings)
