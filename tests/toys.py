"""Models and runs small enough to compile in seconds."""

import os
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from iofpl_jax import losses
from iofpl_jax.models import factory
from iofpl_jax.small.config import parse_model
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.weights.exported import Weights

SLOW = pytest.mark.skipif(not os.environ.get("IOFPL_TEST_ALL"), reason="slow: make test-all runs it")

MODEL = {"encoder": "vgg", "encoder_widths": (4, 4, 6), "decoder": "resnet", "decoder_width": 8, "decoder_blocks": 1}
MODEL |= {"levels": 2, "radius": 2, "context": False}
RUN = {
    **{f"model.{key}": value for key, value in MODEL.items()},
    "model.remat": False,
    "data.name": "synthetic",
    "data.split": "train",
    "data.synthetic.size": (32, 48),
    "data.synthetic.train_pairs": 12,
    "data.synthetic.validation_pairs": 3,
    "data.augment.crop": (32, 48),
    "data.workers": 0,
    "data.threads": 1,
    "train.batch_size": 4,
    "train.steps": 4,
    "train.log_every": 1,
    "train.checkpoint_every": 2,
}


def model(**changes):
    return parse_model(MODEL | changes)


def run_config(name="chairs2", **changes):
    """Changes are config keys, with __ for the dots."""
    return typed(load_config(name, RUN | {key.replace("__", "."): value for key, value in changes.items()}))


def flags(**changes):
    keys = RUN | {key.replace("__", "."): value for key, value in changes.items()}
    return [f"--config.{key}={value}" for key, value in keys.items()]


def weights(config, seed=0):
    """Random weights, large enough for every path to matter, without compiling an initialiser."""
    rng = np.random.default_rng(seed)

    def draw(path, like):
        if path[-1].key in ("var", "scale", "cost_gain"):
            return rng.uniform(0.8, 1.2, like.shape).astype(np.float32)
        return rng.normal(0, np.prod(like.shape[:-1]) ** -0.5 if like.ndim > 1 else 0.1, like.shape).astype(np.float32)

    return Weights(config, jax.tree.map_with_path(draw, factory.shapes(config)))


def level_losses(estimates, truth, valid, loss, radius, **options):
    """For estimates of no model in particular."""
    cell = truth.shape[1] // estimates[-1].flow.shape[1]
    config = SimpleNamespace(
        radius=radius, finest_cell=cell, bidirectional=False, components=truth.shape[3], align_corners=True
    )
    return losses.per_level(config, estimates, truth, valid, loss, **options)


def assert_same(first, second, **tolerance):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, **({"rtol": 0} | tolerance))
