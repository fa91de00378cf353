"""The Pallas cost volume against the equation. Without a GPU it is interpreted."""

from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from iofpl_jax import ops
from iofpl_jax.ops import cost_volumes_gpu as kernels
from iofpl_jax.ops.cost_volumes import plain_costs
from tests import toys

HAS_TRITON = find_spec("jax.experimental.pallas.triton") is not None
NEEDS_TRITON = pytest.mark.skipif(not HAS_TRITON, reason="this JAX has no Triton backend")


@NEEDS_TRITON
@pytest.mark.parametrize(
    ("channels", "components", "radius", "distance"), [(32, 2, 2, "sad"), (96, 2, 1, "correlation"), (5, 1, 3, "sad")]
)
def test_costs_and_gradients_follow_the_equation(channels, components, radius, distance):
    rng = np.random.default_rng(channels)
    f1, f2 = rng.standard_normal((2, 2, 7, 9, channels), np.float32)
    flow = rng.normal(0, 4, (2, 7, 9, components)).astype(np.float32)
    flow[0, :3, :, 0] = 2.3 - np.arange(9)  # Whole rows land in one cell.
    flow[1, 0, :4, 0] = np.nan, np.inf, -1e30, 40
    expected, pull_back = jax.vjp(jax.jit(partial(plain_costs, radius=radius, distance=distance)), f1, f2, flow)
    cotangent = rng.standard_normal(expected.shape, np.float32)

    arguments = (f1, f2, flow, radius, distance, jax.default_backend() == "cpu")
    found = [kernels.costs(*arguments), *kernels.gradients(cotangent, expected, *arguments)]
    for ours, theirs in zip(found, (expected, *pull_back(cotangent)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-5)


@NEEDS_TRITON
def test_beside_a_gpu_the_kernels_serve_it_alone(monkeypatch):
    monkeypatch.setattr(ops.native, "cuda_in_use", lambda: True)
    arrays = tuple(np.random.default_rng(0).standard_normal((1, 5, 6, width), np.float32) for width in (8, 8, 2))

    def derivatives(costs):
        gradient = jax.grad(lambda *arrays: (costs(*arrays, radius=1, distance="sad") ** 2).sum(), (0, 1, 2))
        return jax.jit(lambda *arrays: jax.jvp(gradient, arrays, arrays))

    with jax.default_device(jax.devices("cpu")[0]):
        toys.assert_same(derivatives(ops.cost_volume)(*arrays), derivatives(plain_costs)(*arrays), atol=1e-4)
    traced = derivatives(ops.cost_volume).trace(*arrays).jaxpr
    assert {each.params["operation"].platform for each in traced.eqns if each.primitive.name == "operation"} == {"cuda"}


@pytest.mark.parametrize(("capability", "expected"), [("9.0", True), ("12.0", True), ("7.5", False), ("gfx90a", False)])
def test_only_recent_nvidia_cards_get_them(capability, expected, monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(compute_capability=capability)])
    assert ops.native.cuda_in_use() == (expected and HAS_TRITON)
    with ops.pure_jax():
        assert not ops.native.cuda_in_use()
