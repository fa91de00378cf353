"""The SOAP and Muon optimisers."""

import jax
import numpy as np
import optax
import pytest

from iofpl_jax.training.config import OptimizerConfig
from iofpl_jax.training.optimizers import optimizer


def named(name, schedule, decay=0.0):
    return optimizer(OptimizerConfig(name=name, weight_decay=decay), schedule)


def by_the_algorithm(gradients):
    """Algorithm 3 of Vyas et al., with one step of their Algorithm 4 as the refresh."""
    rows, columns = gradients[0].shape
    left, right, q_left, q_right = np.zeros((rows, rows)), np.zeros((columns, columns)), np.eye(rows), np.eye(columns)
    mean = squares = np.zeros((rows, columns))
    for step, g in enumerate(gradients, 1):
        mean, squares = 0.9 * mean + 0.1 * g, 0.99 * squares + 0.01 * (q_left.T @ g @ q_right) ** 2
        ratio = (q_left.T @ mean @ q_right) / (1 - 0.9**step) / np.sqrt(squares / (1 - 0.99**step))
        yield q_left @ ratio.clip(-1, 1) @ q_right.T
        left, right = 0.99 * left + 0.01 * g @ g.T, 0.99 * right + 0.01 * g.T @ g
        if step in (1, 2, 4, 8, 16, 20):
            down, across = (np.argsort(-np.diag(q.T @ c @ q)) for q, c in ((q_left, left), (q_right, right)))
            q_left, q_right = np.linalg.qr(left @ q_left[:, down])[0], np.linalg.qr(right @ q_right[:, across])[0]
            squares = squares[down][:, across]


def test_the_updates_follow_the_algorithm():
    gradients = np.float32(np.random.default_rng(0).normal(size=(24, 4, 4)))
    soap, params = named("soap", lambda _: 0.5, decay=0.1), np.ones((2, 1, 2, 4), np.float32)
    state, update = soap.init(params), jax.jit(soap.update)
    for gradient, expected in zip(gradients, by_the_algorithm(np.float64(gradients)), strict=True):
        found, state = update(gradient.reshape(params.shape), state, params)
        np.testing.assert_allclose(found.reshape(4, 4), -0.5 * (expected + 0.1), atol=1e-3)


@pytest.mark.parametrize("shape", [(), (3,), (5, 3), (2100, 2)])
def test_an_array_without_gradient_stays(shape):
    soap, params = named("soap", lambda _: 1.0), np.ones(shape, np.float32)
    state, update = soap.init(params), jax.jit(soap.update)
    for _ in range(2):
        found, state = update(0 * params, state, params)
        np.testing.assert_array_equal(found, 0 * params, strict=True)


def test_factored_soap_follows_a_rotation_of_any_axis():
    """Adam's updates depend on the axes. Once SOAP has found its bases, its own do not."""
    rng = np.random.default_rng(0)
    spread = np.einsum("i,j,k->ijk", *(np.geomspace(1, 0.05, size) for size in (4, 3, 5)))
    gradients = (rng.normal(size=(400, 4, 3, 5)) + 1) * spread
    turns = [np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (4, 3, 5)]

    def turned(arrays):
        return np.einsum("...ijk,ia,jb,kc->...abc", arrays, *turns)

    def last_update(name, gradients):
        chosen, params = named(name, lambda _: 1.0), np.zeros((2, 2, 3, 5), np.float32)
        gradients = np.float32(gradients).reshape(-1, *params.shape)
        _, updates = jax.lax.scan(
            lambda state, g: chosen.update(g, state, params)[::-1], chosen.init(params), gradients
        )
        return updates[-1].reshape(4, 3, 5)

    def distance(name):
        expected = turned(last_update(name, gradients))
        return np.linalg.norm(last_update(name, turned(gradients)) - expected) / np.linalg.norm(expected)

    assert distance("factored_soap") < 0.2 and distance("adamw") > 0.7


def test_muon_gives_the_updates_and_the_state_of_optax():
    shapes = {"tall": (3, 3, 8, 6), "alike": (1, 1, 6, 6), "wide": (1, 1, 6, 20), "bias": (6,), "depthwise": (4, 4, 3)}
    rng, as_matrix = np.random.default_rng(0), optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)
    numbers = {name: as_matrix if len(shape) == 4 else None for name, shape in shapes.items()}
    theirs = optax.contrib.muon(
        lambda _: 0.5, beta=0.9, weight_decay=0.1, consistent_rms=0.2, muon_weight_dimension_numbers=numbers
    )

    def draw():
        return {name: np.float32(rng.normal(size=s) * np.geomspace(1, 1e-3, s[-1])) for name, s in shapes.items()}

    params, optimizers = draw(), [named("muon", lambda _: 0.5, decay=0.1), theirs]
    states, updates = [each.init(params) for each in optimizers], [jax.jit(each.update) for each in optimizers]
    for gradient in (draw(), draw(), draw()):
        ours, expected = (update(gradient, state, params) for update, state in zip(updates, states, strict=True))
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(a, b, atol=2e-3)
        states = [ours[1], expected[1]]


def test_it_fits_correlated_inputs_better_than_muon():
    rng = np.random.default_rng(0)
    inputs = np.float32(
        rng.normal(size=(400, 16, 36)) * np.geomspace(1, 0.01, 36) @ np.linalg.qr(rng.random((36, 36)))[0]
    )
    truth = np.float32(rng.normal(size=(36, 4)))

    def loss(kernel, x):
        return ((x @ (kernel.reshape(36, 4) - truth)) ** 2).mean()

    def final_loss(name, rate):
        chosen, start = named(name, optax.linear_schedule(rate, 0, 400)), np.zeros((3, 3, 4, 4), np.float32)

        def step(carry, x):
            updates, state = chosen.update(jax.grad(loss)(carry[0], x), carry[1], carry[0])
            return (carry[0] + updates, state), None

        return loss(jax.lax.scan(step, (start, chosen.init(start)), inputs)[0][0], inputs)

    soap, muon = (min(final_loss(name, rate) for rate in (0.3, 1)) for name in ("soap", "muon"))
    assert soap < 0.6 * muon
