from functools import partial

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iofpl_jax import InputError, ops
from iofpl_jax.ops import filters
from iofpl_jax.ops.alignment import alignment_cues
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.resizing import average_pool
from iofpl_jax.ops.selection import kth_by_sorting, kth_largest
from tests import loops, toys

seeds = st.integers(0, 10**6)


def normal(seed, *shape, scale=1.0):
    return jnp.asarray(np.random.default_rng(seed).normal(0, scale, shape), jnp.float32)


@given(seeds, st.sampled_from([0.5, 3.0, 500.0]))
def test_cues_match_the_equations(seed, scale):
    forward, backward = normal(seed, 2, 1, 4, 5, 2, scale=scale)
    expected = loops.cues(np.asarray(forward[0]), np.asarray(backward[0]))
    for cue, wanted in zip(jax.jit(ops.flow_cues)(forward, backward), expected, strict=True):
        np.testing.assert_allclose(cue[0], wanted, atol=2e-4 * scale)


def test_cue_gradients_match_finite_differences_and_are_finite_at_zero_density():
    flows = normal(3, 2, 1, 5, 6, 2, scale=2.5)
    assert (ops.flow_cues(*flows).density == 0).any()
    gradient = jax.grad(lambda flows: sum(jnp.sin(cue).sum() for cue in ops.flow_cues(*flows)))(flows)
    direction = np.asarray(normal(4, *flows.shape))
    slope = loops.directional_derivative(
        lambda flows: sum(np.sin(cue).sum() for cue in loops.cues(*flows[:, 0])), flows, direction
    )
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-3)


def test_occlusion_is_the_papers_forward_backward_test():
    forward = jnp.zeros((1, 1, 14, 2)).at[..., 0].set(10)
    # At x = 10 and 11 the returning flow is 8.7 and 8.6 px: 1.69 − 0.05 < 1.757, but 1.96 − 0.05 > 1.740.
    backward = (-forward).at[0, 0, 10, 0].set(-8.7).at[0, 0, 11, 0].set(-8.6)
    assert ops.occlusion(forward, backward)[0, 0].tolist() == [False, True, False, False] + [True] * 10


@given(seeds, st.sampled_from([(1, 1), (4, 1), (1, 2), (4, 2)]))
def test_densities_match_their_definitions(seed, window):
    radius, components = window
    logits, vectors = (normal(seed, 5, (2 * radius + 1) ** components, scale=2), normal(seed, 5, components, scale=3))
    expected = [loops.density_to_vector(np.asarray(row, float), radius, components) for row in logits]
    np.testing.assert_allclose(ops.density_to_vector(logits, radius=radius), [v for v, _ in expected], atol=1e-5)
    np.testing.assert_allclose(ops.confidence(logits, radius=radius), [mass for _, mass in expected], atol=1e-5)

    density = jax.vmap(lambda vector: ops.vector_to_density(vector, radius=radius))(vectors)
    np.testing.assert_allclose(density, [loops.vector_to_density(np.asarray(v), radius) for v in vectors], atol=1e-6)
    round_trip = ops.density_to_vector(jnp.log(density + 1e-20), radius=radius)
    np.testing.assert_allclose(round_trip, np.clip(vectors, -radius, radius), atol=1e-5)


def test_d2v_gradient_matches_finite_differences():
    logits, direction = normal(0, 25), np.asarray(normal(1, 25))
    gradient = jax.grad(lambda logits: ops.density_to_vector(logits, radius=2).sum())(logits)
    slope = loops.directional_derivative(lambda x: loops.density_to_vector(x, 2, 2)[0].sum(), logits, direction)
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("size", [(1, 1), (3, 14), (10, 4)])
def test_resizing(size):
    image = normal(0, 5, 7, 2)
    rows, columns = np.linspace(0, 4, size[0]), np.linspace(0, 6, size[1])
    aligned = np.array([[loops.read(np.asarray(image), x, y) for x in columns] for y in rows])
    np.testing.assert_allclose(ops.resize(image, size), aligned, atol=1e-5)
    np.testing.assert_allclose(ops.resize_flow(image, size), aligned * [size[1] / 7, size[0] / 5], atol=1e-5)
    centred = cv2.resize(np.asarray(image), size[::-1])
    np.testing.assert_allclose(ops.resize(image, size, align_corners=False), centred, atol=1e-5)


def test_convex_upsampling_weighs_the_nine_neighbours():
    flow, logits = normal(0, 1, 3, 4, 2), normal(1, 1, 3, 4, 36, scale=3)
    padded = np.pad(flow[0], ((1, 1), (1, 1), (0, 0)), mode="edge")
    weights = np.exp(np.asarray(logits[0])).reshape(3, 4, 9, 2, 2)
    result = np.asarray(convex_upsample(flow, logits)[0])
    for y, x in loops.pixels(result):
        neighbours = padded[y // 2 : y // 2 + 3, x // 2 : x // 2 + 3].reshape(9, 2)
        expected = 2 * np.average(neighbours, axis=0, weights=weights[y // 2, x // 2, :, y % 2, x % 2])
        np.testing.assert_allclose(result[y, x], expected, atol=1e-5)


def test_filters_keep_positions():
    ramp = jnp.broadcast_to(jnp.arange(12.0)[:, None], (1, 8, 12, 1))
    np.testing.assert_allclose(filters.halve(ramp)[0, 0, 1:-1, 0], [2.5, 4.5, 6.5, 8.5])
    image = normal(0, 1, 8, 12, 2)
    blurred = cv2.GaussianBlur(np.asarray(image[0]), (5, 5), 0, borderType=cv2.BORDER_REPLICATE)
    np.testing.assert_allclose(filters.smooth(image)[0], blurred, atol=1e-5)


@given(st.floats(-0.4, 0.4), st.floats(-0.4, 0.4))
def test_alignment_finds_what_a_flow_lacks(du, dv):
    def plane(u, v):
        y, x = np.indices((1, 32, 32, 1), np.float32)[1:3]
        return 3 * (np.sin(0.6 * (x - u)) + np.cos(0.5 * (y - v) + 0.2 * (x - u))) / np.float32(2)

    flow = jnp.broadcast_to(jnp.array([2.0, -1.0]), (1, 32, 32, 2))
    cues = jax.jit(alignment_cues, static_argnums=3)(plane(0, 0), plane(2 + du, dv - 1), flow, 4)
    np.testing.assert_allclose(cues[0, 2:-2, 2:-2, 5:7] - jnp.array([du, dv]), 0, atol=0.04)
    mismatch = np.abs(plane(0, 0) - plane(du, dv))[0, 8:12, 12:16, 0]
    np.testing.assert_allclose(cues[0, 2, 3, 10:], mismatch.ravel(), atol=1e-4)


@given(seeds, st.sampled_from([1, 2, 4]))
def test_average_pool_is_opencvs_area_resizing(seed, factor):
    image = normal(seed, 1, 8, 12, 2)
    expected = cv2.resize(np.asarray(image[0]), (12 // factor, 8 // factor), interpolation=cv2.INTER_AREA)
    np.testing.assert_allclose(average_pool(image, factor)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("operator", "channels"),
    [
        (ops.warp, (3, 2)),
        (ops.flow_cues, (2, 2)),
        (ops.occlusion, (2, 2)),
        (partial(ops.cost_volume, radius=1), (3, 3, 2)),
        (partial(ops.resize, size=(3, 7)), (3,)),
        (partial(ops.resize_flow, size=(3, 7)), (2,)),
    ],
)
def test_operators_take_any_leading_axes_or_name_their_shapes(operator, channels):
    arrays, operator = [np.asarray(normal(seed, 6, 4, 5, n)) for seed, n in enumerate(channels)], jax.jit(operator)
    expected = jax.tree.map(np.float32, operator(*arrays))
    for view in (lambda array: array[4], lambda array: array.reshape(2, 3, *array.shape[1:])):
        toys.assert_same(operator(*map(view, arrays)), jax.tree.map(view, expected), atol=1e-5)
    with pytest.raises(InputError, match=r"\(\.\.\., H, W, "):
        operator(*arrays[:-1], arrays[-1][0, 0])


@given(st.lists(st.floats(width=32, allow_nan=False, allow_subnormal=False), min_size=9, max_size=9), st.integers(1, 9))
def test_the_kth_largest_value_is_that_of_a_sorted_list(values, k):
    for form in (kth_largest, kth_by_sorting):
        assert form(jnp.array([values]), jnp.array([[k]])).item() == sorted(values)[-k]
