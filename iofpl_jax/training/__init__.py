"""Training: `train_and_evaluate(load_config("quickstart"), "runs/quickstart")`."""

from iofpl_jax.training.config_files import default_config, load_config
from iofpl_jax.training.loop import train_and_evaluate
from iofpl_jax.training.state import TrainState

__all__ = ["TrainState", "default_config", "load_config", "train_and_evaluate"]
