"""Training: `train_and_evaluate(load_config("quickstart"), "runs/quickstart")`, and the pure functions that it runs."""

from iofpl_jax.data.pipeline import Batch
from iofpl_jax.training.config_files import default_config, load_config, loss_config, model_config
from iofpl_jax.training.loop import train_and_evaluate
from iofpl_jax.training.objective import training_loss
from iofpl_jax.training.starting import batches, initial_state
from iofpl_jax.training.state import TrainState
from iofpl_jax.training.step import train_step

__all__ = [
    "Batch",
    "TrainState",
    "batches",
    "default_config",
    "initial_state",
    "load_config",
    "loss_config",
    "model_config",
    "train_and_evaluate",
    "train_step",
    "training_loss",
]
