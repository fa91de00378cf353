"""Our side of the speed benchmark."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.steps import abstract_step
from benchmarks.timing import COST_VOLUME_SHAPE, median_seconds, serve
from iofpl_jax import models, ops
from iofpl_jax.inference import Estimator, load
from iofpl_jax.models import factory
from iofpl_jax.training import devices, load_config
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed

_RNG = np.random.default_rng(0)


def _config(variant: str) -> Config:
    """As the peer's `HD3` is: without the context module, and storing its activations."""
    changes = {"train.batch_size": 2, "model.context": False, "model.remat": False}
    return typed(load_config(f"chairs2:{variant}", changes))


def seconds_of(function: Any, *arguments: Any) -> float:
    return median_seconds(lambda: jax.block_until_ready(function(*arguments)))


def _random_variables(config: models.ModelConfig) -> models.Variables:
    def draw(path: tuple, like: Any) -> np.ndarray:
        noise = 0.02 * _RNG.standard_normal(like.shape, np.float32)
        return noise + (path[-1].key in ("scale", "var"))

    return jax.tree.map_with_path(draw, factory.shapes(config))


def cost_volume(implementation: Any) -> dict[str, float]:
    f1, f2 = jnp.asarray(_RNG.standard_normal((2, *COST_VOLUME_SHAPE), np.float32))
    flow = jnp.asarray(3 * _RNG.standard_normal((*COST_VOLUME_SHAPE[:3], 2), np.float32))
    costs = partial(ops.cost_volume, implementation=implementation)
    gradients = jax.grad(lambda *arrays: jnp.square(costs(*arrays)).sum(), (0, 1, 2))
    return {"with_backward": seconds_of(jax.jit(gradients), f1, f2, flow)}


def inference(height: int, width: int, variant: str = "zoo") -> dict[str, float]:
    """From uint8 frames to full-size flow and confidence, as a user gets them."""
    config = _config(variant).model
    estimator = Estimator(config, _random_variables(config))
    frames = _RNG.integers(0, 256, (2, height, width, 3), np.uint8)
    return {"seconds": median_seconds(lambda: estimator(*frames))}


def shipped(name: str, height: int, width: int) -> dict[str, float]:
    frames = _RNG.integers(0, 256, (2, height, width, 3), np.uint8)
    return {"seconds": median_seconds(partial(load(name), *frames))}


def training(variant: str = "zoo") -> dict[str, float]:
    config = _config(variant)
    step, shapes, batch = abstract_step(config, devices=1)
    state = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    state = devices.replicate(state.replace(**_random_variables(config.model)))

    def draw(like: Any) -> np.ndarray:
        values = _RNG.integers(0, 256, like.shape) if like.dtype == np.uint8 else _RNG.normal(0, 5, like.shape)
        return values.astype(like.dtype)

    batch = jax.device_put(jax.tree.map(draw, batch))

    def advance() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(step(state, batch))

    seconds = median_seconds(advance)
    assert state.skipped == 0
    return {"seconds": seconds}


if __name__ == "__main__":
    serve({"cost_volume": cost_volume, "inference": inference, "training": training, "shipped": shipped})
