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
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.cost_volumes_xla import gathered_costs
from tests import loops, toys
from tests.test_cost_volume import inputs, with_gradients

CUDA_COMPILER = Path(sys.prefix) / "cuda-compiler"


@pytest.mark.parametrize("distance", ["sad", "correlation"])
@pytest.mark.parametrize("components", [1, 2])
def test_gathered_costs_match_the_equation_in_uneven_chunks(distance, components, monkeypatch):
    monkeypatch.setattr(cost_volumes_xla, "ACCELERATOR_CHUNK", 7 * 16 * 3)
    arrays = inputs((2, 5, 5, 3), components)
    ours = with_gradients(partial(gathered_costs, radius=1, distance=distance))
    reference = with_gradients(partial(ops.cost_volume, radius=1, distance=distance, implementation="reference"))
    toys.assert_same(ours(*arrays), reference(*arrays), atol=1e-5)
    expected = [loops.cost_volume(*images, 1, "sample", distance) for images in zip(*arrays, strict=True)]
    np.testing.assert_allclose(ours(*arrays)[0], expected, atol=1e-5)
    for value in (np.nan, np.inf, -(2.0**31)):
        wild = (*arrays[:2], jnp.full_like(arrays[2], value))
        toys.assert_same(ours(*wild), reference(*wild), atol=1e-5)


def as_on_an_accelerator(function, monkeypatch):
    for module in (densities, resizing):
        monkeypatch.setattr(module, "by_platform", lambda *arrays, cpu, accelerator: accelerator(*arrays))
    unjitted = getattr(function, "func", function).__wrapped__  # Its cache holds the CPU's form.
    return with_gradients(partial(unjitted, **getattr(function, "keywords", {})))


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (partial(ops.density_to_vector, radius=4), [(60, 81)]),
        (partial(ops.density_to_vector, radius=4), [(60, 9)]),
        (partial(resizing.average_pool, factor=4), [(2, 8, 12, 2)]),
        (convex_upsample, [(1, 3, 4, 2), (1, 3, 4, 36)]),
    ],
)
def test_each_form_gives_what_the_cpus_does(function, shapes, monkeypatch):
    arrays = [np.float32(np.random.default_rng(0).normal(0, 2, shape)) for shape in shapes]
    expected = with_gradients(function)(*arrays)
    toys.assert_same(as_on_an_accelerator(function, monkeypatch)(*arrays), expected, atol=1e-5)


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (2, 2)]))
def test_both_forms_break_ties_between_windows_alike(seed, window):
    offsets = densities.window_offsets(*window)
    probabilities = jnp.float32(np.random.default_rng(seed).integers(0, 2, (20, len(offsets))))
    forms = (densities.heaviest_by_shifts, densities.heaviest_by_product)
    np.testing.assert_array_equal(*(form(probabilities, offsets) for form in forms))


@pytest.mark.parametrize(("platform", "products"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_the_platform_that_is_compiled_for_chooses_the_form(platform, products):
    def both(logits, flow):
        return ops.density_to_vector(logits, radius=4), convex_upsample(flow, logits)

    traced = jax.jit(both).trace(jnp.ones((1, 3, 4, 81)), jnp.ones((1, 3, 4, 2)))
    program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("dot_general" in program) == products
    assert ("iofpl_" in program) == (platform == "cpu" and ops.native.in_use())


@pytest.mark.skipif(
    not (CUDA_COMPILER / "jax_plugins").is_dir(), reason="`make test` installs the CUDA compiler on Linux"
)
def test_programs_for_an_a100():
    subprocess.run(
        [sys.executable, "-m", "tests.a100_cases"], env=os.environ | {"PYTHONPATH": str(CUDA_COMPILER)}, check=True
    )
