"""One step of the trainer on all devices, for a narrow model with every part of the paper's."""

import jax
import numpy as np
import optax

from iofpl_jax.losses.config import LossConfig
from iofpl_jax.models import ModelConfig
from iofpl_jax.selftest import seeded
from iofpl_jax.selftest.sketches import sketch
from iofpl_jax.training.config import Config
from iofpl_jax.training.state import create_state
from iofpl_jax.training.step import parallel_step
from iofpl_jax.weights.exported import flat

BATCHES = 2  # The devices take turns at them, so a fault in averaging over the devices shows too.

_MODEL = ModelConfig(levels=3, encoder_widths=(16, 16, 24, 32), decoder_width=24, context=True, remat=True)
_CONFIG = Config(model=_MODEL, loss=LossConfig(dense_fraction=0.9))


def sketches(batch_numbers: list[int]) -> dict[str, np.ndarray]:
    """The loss and the change of each variable, with one of `batch_numbers` for each device. All are linear in them."""
    weights = seeded.weights(_MODEL)
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *(seeded.batch(n, 2, (64, 96)) for n in batch_numbers))
    # Under plain descent at rate 1, a parameter's change is its gradient.
    state, metrics = parallel_step(_CONFIG, sparse=False)(create_state(weights, optax.sgd(1.0)), batch)
    before, after = flat(weights.variables), flat(jax.device_get(state.variables))
    changes = {"loss": metrics["loss"], **{name: after[name] - before[name] for name in before}}
    return {name: sketch(name, change) for name, change in changes.items()}
