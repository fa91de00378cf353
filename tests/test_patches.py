"""The patch search against a plain loop, and on motion that is known."""

import itertools

import jax
import numpy as np
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import iofpl_jax
from iofpl_jax import ops
from iofpl_jax.ops.patches import search_patches, search_round, template_of


@jax.jit
def search(*maps):
    return jax.numpy.split(search_patches(*maps), [2], axis=-1)


def waves(du=0.0, dv=0.0, seed=0):
    rng = np.random.default_rng(seed)
    y, x = np.indices((64, 96))
    angles, rates, phases = rng.uniform(0, 7, 30), rng.uniform(0.4, 1, 30), rng.uniform(0, 7, 30)
    along = np.cos(angles) * (x - du)[..., None] + np.sin(angles) * (y - dv)[..., None]
    return np.float32(np.sin(rates * along + phases).sum(-1) / 4)[None, ..., None]


def test_a_round_equals_a_loop_with_least_squares():
    rng = np.random.default_rng(0)
    first, second, flow = (np.float32(rng.normal(size=shape)) for shape in [(20, 24), (20, 24), (5, 6, 2)])
    flow /= 3
    taper = np.array([0.3, 0.7, 1, 1, 1, 1, 0.7, 0.3]) / 6
    weights = np.outer(taper, taper).ravel()

    def patch(plane, row, column, u, v):
        y, x = np.mgrid[-2:6, -2:6].reshape(2, -1)
        return ndimage.map_coordinates(plane, [4 * row + y + v, 4 * column + x + u], order=1, mode="grid-constant")

    template = jax.jit(template_of)(first[None, ..., None], flow[None])
    found = jax.jit(search_round, static_argnums=(3, 4))(template, second[None, ..., None], flow[None], 2, 1)[0]
    for cell in itertools.product(range(5), range(6)):
        around = [(cell[0] + y, cell[1] + x) for x, y in [(2, 1), (-1, 2), (-2, -1), (1, -2)]]
        own, others = 4 * flow[cell], [4 * flow[np.clip(y, 0, 4), np.clip(x, 0, 5)] for y, x in around]
        vectors = [own, *(other for other in others if np.abs(other - own).sum() >= 0.75)]
        mismatches = [patch(first, *cell, 0, 0) - patch(second, *cell, *vector) for vector in vectors]
        costs = np.abs(mismatches) @ weights
        slopes = np.array([patch(first, *cell, *unit) - patch(first, *cell, *-unit) for unit in np.eye(2)]) / 2
        best = costs.argmin()
        step = np.linalg.solve(weights * slopes @ slopes.T + 0.01 * np.eye(2), weights * slopes @ mismatches[best])
        np.testing.assert_allclose(found[cell], (vectors[best] + step) / 4, atol=1e-4)


@given(st.floats(-0.7, 0.7), st.floats(-0.7, 0.7))
def test_the_search_finds_what_a_flow_lacks(du, dv):
    flow = np.broadcast_to(np.float32([3, -2]) / 4, (1, 16, 24, 2))
    found, _ = search(waves(), waves(3 + du, dv - 2), flow)
    assert np.abs(4 * found[0, 2:-2, 2:-2] - np.array([3 + du, dv - 2])).mean() < 0.03


def test_the_search_moves_a_misplaced_edge():
    x = np.arange(96)[:, None]
    first, second = np.where(x < 48, waves(), waves(seed=1)), np.where(x < 48, waves(), waves(0, 6, seed=1))
    flow = np.zeros((1, 16, 24, 2), np.float32)
    flow[:, :, 16:, 1] = 6 / 4  # Four cells too far to the right.
    found, evidence = (np.asarray(array)[0, 2:-3] for array in search(first, second, flow))
    np.testing.assert_allclose(4 * found[:, 1:11, 1], 0, atol=0.05)
    np.testing.assert_allclose(4 * found[:, 13:, 1], 6, atol=0.05)
    assert evidence[:, 13:16, 0].min() > 0.3 > 0.02 > evidence[:, 13:16, 1].max()  # The costs before and after.


def test_the_fast_model_is_the_same_without_kernels_and_has_a_gradient():
    estimator, photo = iofpl_jax.load("fast"), np.float32(skimage.data.astronaut() / 255)
    first, second = photo[100:156, 200:256], photo[98:154, 203:259]
    assert estimator.config.patch_search

    def error(second):
        flow = estimator.flow(first, second)
        return ((flow - np.array([-3, 2])) ** 2).mean(), flow

    with ops.pure_jax():
        gradient, flow = jax.jit(jax.grad(error, has_aux=True))(second)
    assert np.median(np.abs(flow - estimator(first, second).flow)) < 1e-3
    assert np.median(np.abs(flow - np.array([-3, 2]))) < 0.1
    assert np.isfinite(gradient).all() and gradient.any()
