"""The forms that GPUs and TPUs get: their values, computed on the CPU, and their programs, compiled for an A100."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iofpl_jax import ops
from iofpl_jax.ops import cost_volumes_xla, densities, resizing
from iofpl_jax.ops.cost_volumes_xla import gathered_costs
from tests import loops, toys
from tests.test_cost_volume import inputs, with_gradients

CUDA_COMPILER = Path(sys.prefix) / "cuda-compiler"


@pytest.mark.parametrize("distance", ["sad", "correlation"])
@pytest.mark.parametrize("components", [1, 2])
def test_gathered_costs_match_the_equation_in_uneven_chunks(distance, components, monkeypatch):
    monkeypatch.setattr(cost_volumes_xla, "ACCELERATOR_CHUNK", 7 * 4**components * 3)
    arrays = inputs((2, 5, 5, 3), components)
    ours = with_gradients(partial(gathered_costs, radius=1, distance=distance))
    reference = with_gradients(partial(ops.cost_volume, radius=1, distance=distance, implementation="reference"))
    assert "length=4" in str(ours.trace(*arrays).jaxpr)  # Not a trace from before the change.
    toys.assert_same(ours(*arrays), reference(*arrays), atol=1e-5)
    expected = [loops.cost_volume(*images, 1, "sample", distance) for images in zip(*arrays, strict=True)]
    np.testing.assert_allclose(ours(*arrays)[0], expected, atol=1e-5)
    for value in (np.nan, np.inf, -(2.0**31)):
        wild = (*arrays[:2], jnp.full_like(arrays[2], value))
        toys.assert_same(ours(*wild), reference(*wild), atol=1e-5)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (partial(ops.density_to_vector, radius=4), (60, 81)),
        (partial(ops.density_to_vector, radius=4), (60, 9)),
        (partial(resizing.average_pool, factor=4), (2, 8, 12, 2)),
    ],
)
def test_each_form_gives_what_the_cpus_does(function, shape, monkeypatch):
    array, taken = np.float32(np.random.default_rng(0).normal(0, 2, shape)), []
    expected = with_gradients(function)(array)
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *arrays, cpu, default: taken.append(1) or default(*arrays)
    )
    with ops.pure_jax():
        toys.assert_same(with_gradients(function)(array), expected, atol=1e-5)
    assert taken


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (2, 2)]))
def test_both_forms_break_ties_between_windows_alike(seed, window):
    offsets = densities.window_offsets(*window)
    probabilities = jnp.float32(np.random.default_rng(seed).integers(0, 2, (20, len(offsets))))
    forms = (densities.heaviest_by_shifts, densities.heaviest_window)
    np.testing.assert_array_equal(*(form(probabilities, window[0]) for form in forms))


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_the_platform_that_is_compiled_for_chooses_the_form(platform):
    def program():
        traced = jax.jit(partial(ops.density_to_vector, radius=4)).trace(jnp.ones((1, 3, 4, 81)))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    assert ("@iofpl_" in program()) == (platform == "cpu" and ops.native.in_use())
    with ops.pure_jax():
        assert ("dot_general" in program()) == (platform == "cpu")


@pytest.mark.skipif(
    not (CUDA_COMPILER / "jax_plugins").is_dir(), reason="`make test` installs the CUDA compiler on Linux"
)
def test_programs_for_an_a100():
    subprocess.run(
        [sys.executable, "-m", "tests.a100_cases"], env=os.environ | {"PYTHONPATH": str(CUDA_COMPILER)}, check=True
    )
