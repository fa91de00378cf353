"""The trainer's own step against PyTorch's HD³ in training mode, whose results are in reference/.

python -m tests.test_training_parity    prints the figures
"""

import contextlib
import dataclasses
import itertools
import os
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from iofpl_jax.data.pipeline import Batch
from iofpl_jax.losses.config import LossConfig
from iofpl_jax.selftest.sketches import distance, sketch
from iofpl_jax.training import optimizers
from iofpl_jax.training.config import Config, OptimizerConfig
from iofpl_jax.training.state import create_state
from iofpl_jax.training.step import parallel_step
from iofpl_jax.weights import hd3_import
from iofpl_jax.weights.exported import Weights, flat
from tests.reference import seeded, seeded_training

VARIANTS = ["flow_vgg_resnet", "flow_dla_hda_context"]
TESTED = VARIANTS if os.environ.get("IOFPL_TEST_ALL") else VARIANTS[:1]
KINDS = ("gradients", "first_statistics", "last_statistics", "weights")
# In float32, the median array's distance from PyTorch's float64. Rounding flips ReLUs and windows, in PyTorch too.
FLOAT32_LIMITS = {"gradients": 0.1, "first_statistics": 1e-4, "last_statistics": 2e-3, "weights": 0.5}


def convolve_by_products(image, kernel, strides, padding, input_dilation, dilation, _layout):
    """`lax.conv_general_dilated`, which in float64 runs ten times slower on a CPU."""
    (size, _, _, features), step, gap = kernel.shape, strides[0], (dilation or (1,))[0]
    margins = [(*padding[0], (input_dilation or (1,))[0] - 1)] * 2
    padded = jax.lax.pad(image, image.dtype.type(0), [(0, 0, 0), *margins, (0, 0, 0)])
    height, width = (side - gap * (size - 1) for side in padded.shape[1:3])
    corners = itertools.product(range(0, gap * size, gap), repeat=2)
    taps = [
        jax.lax.slice(padded, (0, y, x, 0), (len(image), y + height, x + width, image.shape[3]), (1, step, step, 1))
        for y, x in corners
    ]
    return jnp.concatenate(taps, -1) @ kernel.reshape(-1, features)


@contextlib.contextmanager
def in_float64():
    """In float32, rounding flips enough ReLUs to hide a small mistake."""
    with jax.enable_x64(), mock.patch.object(jax.lax, "conv_general_dilated", convolve_by_products):
        yield


def train(variant, dtype):
    """As `write_training.train`, under PyTorch's names and in its layouts."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "state.npz"), **seeded.state_dict(variant))
        weights = hd3_import.import_hd3(Path(folder, "state.npz"))
    variables = jax.tree.map(lambda array: array.astype(dtype), weights.variables)
    weights = Weights(dataclasses.replace(weights.config, dtype=dtype), variables)
    adam = OptimizerConfig(learning_rate=seeded_training.RATE, weight_decay=seeded_training.WEIGHT_DECAY)
    config = Config(model=weights.config, loss=LossConfig(max_pooling=False), optimizer=adam)
    optimizer = optimizers.optimizer(adam, optimizers.learning_rate_schedule(adam, 100, 100))
    state = jax.device_get(jax.jit(create_state, static_argnums=1)(weights, optimizer))
    step, start = parallel_step(config, sparse=False), flat(weights.variables)

    def named(kind, tree, minus):
        return {
            f"{kind}/{hd3_import._their_name(name, config.model)}": hd3_import._to_their_layout(
                name, array - minus * start[name]
            )
            for name, array in flat(jax.device_get(tree)).items()
        }

    losses, arrays = [], {}
    for index in range(seeded_training.STEPS):
        frames, flow = (array.astype(dtype) for array in seeded_training.batch(index))
        batch = Batch(frames[None, :, 0], frames[None, :, 1], flow[None], np.ones((1, *flow.shape[:3]), bool))
        state, metrics = jax.device_get(step(state, batch))
        losses.append(metrics["loss"])
        if index == 0:  # Adam's first moment is then a tenth of the gradient and the decay.
            moment = jax.tree.map(lambda array: 10 * array, optax.tree.get(state.opt_state, "mu"))
            arrays = named("gradients", {"params": moment}, seeded_training.WEIGHT_DECAY)
            arrays |= named("first_statistics", {"batch_stats": state.batch_stats}, 1)
    arrays |= named("last_statistics", {"batch_stats": state.batch_stats}, 1)
    return losses, arrays | named("weights", {"params": state.params}, 1)


def compared(variant, dtype):
    """The losses' largest relative error, and for each kind of array our distances and PyTorch's own."""
    expected = np.load(Path(__file__).parent / f"reference/{variant}_training.npz")
    with in_float64() if dtype == "float64" else jax.default_matmul_precision("highest"):
        losses, arrays = train(variant, dtype)
    assert arrays.keys() == set(expected["names"])
    ours, theirs = ({kind: {} for kind in KINDS} for _ in range(2))
    for name, theirs_exact, rounding in zip(*(expected[key] for key in ("names", "sketches", "rounding")), strict=True):
        kind = name.partition("/")[0]
        ours[kind][name] = distance(sketch(name, arrays[name]), theirs_exact)
        theirs[kind][name] = rounding
    return float(abs(losses / expected["losses"] - 1).max()), ours, theirs


@pytest.mark.parametrize("variant", TESTED)
def test_in_float64_every_array_equals_pytorchs(variant):
    loss_error, ours, _ = compared(variant, "float64")
    assert loss_error < 1e-8
    assert {name: found for kind in KINDS for name, found in ours[kind].items() if found > 1e-6} == {}


@pytest.mark.skipif(
    not {"IOFPL_TEST_ALL", "IOFPL_TEST_PLATFORM"} & {*os.environ}, reason="for `make test-all`, and for accelerators"
)
@pytest.mark.parametrize("variant", TESTED)
def test_in_float32_training_stays_near_pytorchs(variant):
    loss_error, ours, _ = compared(variant, "float32")
    assert loss_error < 0.02
    medians = {kind: np.median([*ours[kind].values()]) for kind in KINDS}
    assert {kind: found for kind, found in medians.items() if found > FLOAT32_LIMITS[kind]} == {}


if __name__ == "__main__":
    for variant, dtype in itertools.product(VARIANTS, ("float64", "float32")):
        loss_error, *libraries = compared(variant, dtype)
        print(
            f"{variant}, {dtype}: losses within {loss_error:.1e}. Median and worst array, ours and PyTorch's float32:"
        )
        for kind in KINDS:
            found = [[*library[kind].values()] for library in libraries]
            print(f"  {kind}, {len(found[0])}:", *(f"{np.median(each):.1e} {max(each):.1e};" for each in found))
