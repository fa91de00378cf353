"""Filling from neighbours, against a plain weighted least-squares fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iofpl_jax.losses.pixel import upsampled_loss
from iofpl_jax.ops.affine_fit import fit_to_neighbours
from tests import loops, toys
from tests.test_models import ONE_WAY, estimates, total_loss

FILLING = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "fill_width": 4}
FILLING |= {"learned_upsampling": True}


def least_squares(flow, traits, spacing):
    places = [(y, x) for y, x in loops.pixels(flow) if y % spacing == x % spacing == spacing // 2]
    vectors, theirs = (np.array([field[place] for place in places], float) for field in (flow, traits))
    fitted = np.zeros(flow.shape)
    for y, x in loops.pixels(flow):
        offsets, own = (np.array(places) - (y, x)) / spacing, traits[y, x]
        logits = theirs[:, 0] - np.square(theirs[:, 2:] - own[2:]).sum(1) - np.exp(own[1]) * np.square(offsets).sum(1)
        weights = np.exp(logits)
        roots = np.sqrt(weights / weights.sum())[:, None]
        system = np.vstack([roots * np.column_stack([np.ones(len(places)), offsets]), 0.1**0.5 * np.eye(3)[1:]])
        fitted[y, x] = np.linalg.lstsq(system, np.vstack([roots * vectors, 0 * vectors[:2]]), rcond=None)[0][0]
    return fitted


@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_the_fit_is_a_ridge_regression(seed, components):
    rng = np.random.default_rng(seed)
    flow, traits = np.float32(rng.normal(0, 2, (7, 9, components))), np.float32(rng.normal(0, 0.7, (7, 9, 6)))
    fitted = fit_to_neighbours(flow[None], traits[None], 2)[0]
    np.testing.assert_allclose(fitted[..., :-1], least_squares(flow, traits, 2), atol=2e-3)


def test_speed_adds_no_scatter():
    flow, traits = (
        np.float32(np.random.default_rng(0).normal(0, 0.01, (1, 7, 9, 2))),
        np.zeros((1, 7, 9, 6), np.float32),
    )
    np.testing.assert_allclose(
        fit_to_neighbours(flow + 300, traits, 2) - np.float32([300, 300, 0]),
        fit_to_neighbours(flow, traits, 2),
        atol=1e-3,
    )


def test_a_zoom_is_carried_into_the_untrusted_half():
    zoom = np.float32(np.dstack(np.meshgrid(np.arange(40), np.arange(20)))) / 4
    flow, traits = zoom.copy(), np.zeros((20, 40, 4), np.float32)
    flow[:, 20:], traits[:, 20:, 0], traits[..., 1] = -7, -60, -20
    fitted = fit_to_neighbours(flow[None], traits[None], 2)[0]
    np.testing.assert_allclose(fitted[..., :2], zoom, atol=0.1)
    assert fitted[..., 2].max() < 0.25


def test_a_map_larger_than_the_window_loses_only_faint_neighbours():
    rng = np.random.default_rng(0)
    flow, traits = np.float32(rng.normal(0, 2, (27, 30, 2))), np.float32(rng.normal(0, 0.3, (27, 30, 4)))
    traits[..., 1] = -2
    fitted = fit_to_neighbours(flow[None], traits[None], 1)[0]
    np.testing.assert_allclose(fitted[..., :-1], least_squares(flow, traits, 1), atol=2e-3)


def test_filling_learns_and_keeps_the_flow_stopped_between_levels():
    weights = toys.weights(toys.model(**FILLING))
    probes = [np.zeros(level.logits.shape, np.float32) for level in jax.eval_shape(lambda: estimates(weights))]
    gradients = jax.grad(lambda *inputs: total_loss(weights.config, *inputs, levels=1), (0, 1))
    by_variables, by_probes = jax.jit(gradients)(weights.variables, probes)
    for name in ("peers_traits", "peers_evidence", "peers_gates"):
        assert by_variables["params"]["level"][name]["kernel"].any((0, 1, 2)).all()
    assert not by_probes[0].any()


def test_filled_disparity_keeps_its_sign():
    for level in estimates(toys.weights(toys.model(task="stereo", **ONE_WAY, **FILLING), seed=1)):
        assert level.flow.max() <= 0 and level.auxiliary[0].flow.shape == level.flow.shape


@pytest.mark.parametrize(("power", "expected"), [(0.0, np.log(9)), (0.5, 4), (1.0, 8)])
def test_the_power_leads_from_the_logarithm_to_the_error(power, expected):
    assert upsampled_loss(jnp.array([0.0, 8]), jnp.zeros(2), power=power) == pytest.approx(expected, rel=1e-3)
