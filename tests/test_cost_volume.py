import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from iofpl_jax import InputError, ops
from iofpl_jax.ops import cost_volumes_xla, native
from tests import loops, toys

_MAY_BE_MISSING = not os.environ.get("IOFPL_STRICT_BUILD")
needs_kernels = pytest.mark.skipif(_MAY_BE_MISSING and not native._library_path(), reason="built without a compiler")
IMPLEMENTATIONS = ["reference", "xla", pytest.param("native", marks=needs_kernels)]


def inputs(shape=(2, 5, 6, 3), components=2, seed=0):
    rng = np.random.default_rng(seed)
    flow = rng.normal(0, 2, (*shape[:3], components))
    flow[0, 0, 0], flow[-1, -1, -1] = 1000.3, -77.6
    return [jnp.asarray(array, jnp.float32) for array in (*rng.normal(size=(2, *shape)), flow)]


def with_gradients(function):
    def run(*arrays):
        costs, pull_back = jax.vjp(function, *arrays)
        return costs, pull_back(jnp.asarray(weighting(costs.shape)))

    return jax.jit(run)


def weighting(shape):
    return np.random.default_rng(1).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
@pytest.mark.parametrize("mode", ["sample", "warp"])
@pytest.mark.parametrize("distance", ["sad", "correlation"])
@pytest.mark.parametrize("components", [1, 2])
def test_values_and_gradients_match_the_equation(implementation, mode, distance, components):
    arrays = inputs(components=components)
    function = partial(ops.cost_volume, radius=2, mode=mode, distance=distance, implementation=implementation)
    costs, gradients = with_gradients(function)(*arrays)

    def expected(*batch):
        return np.stack([loops.cost_volume(*images, 2, mode, distance) for images in zip(*batch, strict=True)])

    exact = [np.asarray(array, np.float64) for array in arrays]
    np.testing.assert_allclose(costs, expected(*exact), atol=1e-5)
    for index, gradient in enumerate(gradients):
        direction = np.random.default_rng(index).normal(size=gradient.shape)

        def total(point, index=index):
            return (expected(*exact[:index], point, *exact[index + 1 :]) * weighting(costs.shape)).sum()

        slope = loops.directional_derivative(total, exact[index], direction, step=1e-7)
        assert abs(slope) > 0.01
        assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-3, abs=1e-3)


@needs_kernels
@settings(max_examples=8)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), st.integers(1, 50)),
    radius=st.integers(0, 10),
    components=st.sampled_from([1, 2]),
    distance=st.sampled_from(["sad", "correlation"]),
)
def test_native_equals_xla_for_any_size(shape, radius, components, distance):
    forms = (partial(ops.cost_volume, radius=radius, distance=distance, implementation=i) for i in ("native", "xla"))
    toys.assert_same(*(with_gradients(form)(*inputs(shape, components)) for form in forms), atol=2e-4)


def test_xla_is_the_same_in_uneven_chunks(monkeypatch):
    monkeypatch.setattr(cost_volumes_xla, "CPU_CHUNK", 11 * 16 * 5)
    forms = (partial(ops.cost_volume, radius=1, implementation=name) for name in ("xla", "reference"))
    arrays, (chunked, reference) = inputs((3, 7, 5, 5)), map(with_gradients, forms)
    assert "length=4" in str(chunked.trace(*arrays).jaxpr)  # Not a trace from before the change.
    toys.assert_same(chunked(*arrays), reference(*arrays), atol=1e-5)


@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
@pytest.mark.parametrize("mode", ["sample", "warp"])
def test_wild_flow_reads_zeros(implementation, mode):
    f1, f2, flow = inputs()
    function = with_gradients(partial(ops.cost_volume, radius=1, mode=mode, implementation=implementation))
    for value in (np.nan, np.inf, -np.inf, 3e38, -(2.0**31), 2.0**31):
        costs, gradients = function(f1, f2, jnp.full_like(flow, value))
        np.testing.assert_allclose(costs, np.abs(f1).mean(-1, keepdims=True).repeat(9, -1), rtol=1e-5)
        assert not np.any(gradients[1]) and not np.any(gradients[2])


@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
def test_works_under_vmap_pmap_and_remat(implementation):
    function = partial(ops.cost_volume, radius=1, implementation=implementation)
    stacked = [jnp.stack(pair) for pair in zip(inputs(seed=1), inputs(seed=2), strict=True)]
    expected = jax.tree.map(lambda *x: np.stack(x), *(with_gradients(function)(*inputs(seed=s)) for s in (1, 2)))
    for transform in (jax.vmap, jax.pmap):
        toys.assert_same(transform(with_gradients(jax.checkpoint(function)))(*stacked), expected, atol=1e-5)


def test_warping_loses_a_small_object_that_sampling_finds():
    """The paper's figure 2. A box moves left; a dot beside it, too small for the coarse flow, moves right."""
    box, dot, background = np.eye(3, dtype=np.float32)
    first, second = np.tile(background, (2, 1, 1, 24, 1))
    first[..., 12:20, :], second[..., 4:12, :] = box, box
    first[..., 10, :], second[..., 13, :] = dot, dot
    coarse = np.zeros((1, 1, 24, 1), np.float32)
    coarse[..., 12:20, :] = -8
    arrays = [jnp.asarray(array) for array in (first, second, coarse)]

    sampled = ops.cost_volume(*arrays, radius=4, mode="sample")[0, 0, 10]
    warped = ops.cost_volume(*arrays, radius=24, mode="warp", distance="correlation")[0, 0, 10]
    assert sampled.argmin() - 4 == 3 and sampled.min() == 0
    assert warped.max() == 0  # At no offset, however large the range.


def test_a_library_that_does_not_load_falls_back_with_a_warning(monkeypatch, tmp_path):
    (tmp_path / "broken.so").write_bytes(b"not a library")
    monkeypatch.setattr(native, "_library_path", lambda: tmp_path / "broken.so")
    monkeypatch.setattr(native, "_instruction_set", native._instruction_set.__wrapped__)
    with pytest.warns(UserWarning, match="pure-JAX"):
        np.testing.assert_array_equal(
            ops.cost_volume(*inputs(), 1), ops.cost_volume(*inputs(), 1, implementation="xla")
        )
        with pytest.raises(InputError, match=r"C\+\+ compiler"):
            ops.cost_volume(*inputs(), implementation="native")


def test_a_wrong_option_is_named():
    with pytest.raises(InputError, match="radius"):
        ops.cost_volume(*inputs(), radius=-1)


@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
@pytest.mark.parametrize("shift", [0.0, -1e-9])
def test_a_perfect_match_of_zeros_of_either_sign_has_no_gradient(implementation, shift):
    """A ReLU gives −0, and a position just below a whole one has a fraction that rounds to one."""
    zeros = jnp.float32(np.random.default_rng(0).choice([0.0, -0.0], (2, 1, 5, 6, 3)))
    function = with_gradients(partial(ops.cost_volume, radius=4, implementation=implementation))
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(function(*zeros, jnp.full((1, 5, 6, 2), shift))))
