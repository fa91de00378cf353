import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iofpl_jax import InputError, losses
from iofpl_jax.losses import LossConfig
from iofpl_jax.losses.pixel import upsampled_loss
from iofpl_jax.ops.estimate import Estimate
from tests import loops
from tests.test_ops import normal, seeds
from tests.toys import level_losses


@given(seeds, st.floats(0.01, 1), st.floats(0, 1), st.booleans())
def test_max_pool_is_the_exact_maximum(seed, fraction, share_valid, tied):
    rng = np.random.default_rng(seed)
    loss, valid = rng.random((2, 4, 5), np.float32), rng.random((2, 4, 5)) < share_valid
    loss = np.where(valid, loss.round() if tied else loss, np.nan)
    pooled = losses.max_pool(jnp.asarray(loss), jnp.asarray(valid), fraction)
    expected = [loops.max_pool(image[known], fraction) for image, known in zip(loss, valid, strict=True)]
    np.testing.assert_allclose(pooled, expected, atol=1e-5)


def test_max_pool_gradient_is_the_weights():
    loss, valid = jnp.array([[[4.0, 1.0, 3.0, 2.0, jnp.nan]]]), jnp.array([[[1, 1, 1, 1, 0]]])
    gradient = jax.jit(jax.grad(lambda loss, fraction: losses.max_pool(loss, valid, fraction)[0]))(loss, 0.625)
    np.testing.assert_allclose(gradient.ravel(), [0.4, 0, 0.4, 0.2, 0], atol=1e-6)
    with pytest.raises(InputError, match="fraction"):
        losses.max_pool(loss, valid, 0.0)


@given(seeds, st.sampled_from([1, 2]))
def test_density_loss_is_the_divergence(seed, components):
    logits, residual = normal(seed, 6, 5**components), normal(seed + 1, 6, components, scale=2).at[0].set(1)
    expected = [loops.divergence(np.asarray(a, float), np.asarray(b), 2) for a, b in zip(logits, residual, strict=True)]
    np.testing.assert_allclose(losses.density_loss(logits, residual, radius=2), expected, atol=1e-5)


def test_density_loss_gradients():
    logits, residual, direction = normal(0, 25), jnp.array([0.3, -1.2]), np.asarray(normal(1, 25))
    gradients = jax.grad(lambda *args: losses.density_loss(*args, radius=2), (0, 1))(logits, residual)
    slope = loops.directional_derivative(lambda x: loops.divergence(x, np.asarray(residual), 2), logits, direction)
    assert np.vdot(gradients[0], direction) == pytest.approx(slope, rel=1e-4)
    assert not gradients[1].any()
    assert not jax.grad(losses.endpoint_error)(residual, residual).any()


@given(seeds)
def test_ground_truth_pyramids(seed):
    rng = np.random.default_rng(seed)
    flow = np.asarray(normal(seed, 8, 12, 2))
    for sparse, valid in ((False, rng.random((8, 12)) < 0.85), (True, rng.random((8, 12)) < 0.1)):
        holed = jnp.where(valid[..., None], flow, jnp.nan)[None]
        reduce = losses.downsample_sparse if sparse else losses.downsample_dense
        (target,), (known,) = jax.device_get(reduce(holed, jnp.asarray(valid)[None], 4))
        assert np.isfinite(target).all()
        for y, x in loops.pixels(target):
            if sparse:
                cell = np.s_[4 * y : 4 * y + 4, 4 * x : 4 * x + 4]
                usable, vector = valid[cell].any(), flow[cell][valid[cell]].sum(0) / max(valid[cell].sum(), 1)
            else:
                usable, vector = (loops.read(~valid[..., None], 5.5 * x, 7 * y) == 0, loops.read(flow, 5.5 * x, 7 * y))
            assert known[y, x] == usable
            assert not usable or np.allclose(target[y, x], vector / 4, atol=1e-5)


def test_level_loss_rules():
    """Six cells: one without ground truth, one out of range, and four ordinary ones."""
    residuals = np.array([0.0, 7.0, 0.5, -1.0, 1.5, 2.0], np.float32)
    truth = jnp.zeros((1, 2, 12, 2)).at[..., 0].set(2 * (residuals + 3).repeat(2))
    valid = jnp.ones((1, 2, 12), bool).at[..., :2].set(False)
    incoming, logits = jnp.zeros((1, 1, 6, 2)).at[..., 0].set(3), normal(0, 1, 1, 6, 25)
    each = [loops.divergence(np.asarray(logits[0, 0, i], float), np.array([residuals[i], 0]), 2) for i in range(6)]

    def loss(estimate, config, **options):
        return float(level_losses([estimate], truth, valid, config, radius=2, sparse=True, **options)[0, 0])

    hd3, plain = Estimate(incoming, incoming, logits), LossConfig(max_pooling=False)
    assert loss(hd3, plain) == pytest.approx(sum(each[1:]) / 6)
    assert loss(hd3, plain, per_valid_pixel=True) == pytest.approx(sum(each[1:]) / 5)
    assert loss(hd3, LossConfig(sparse_fraction=0.75)) == pytest.approx(loops.max_pool([0, *each[2:]], 0.75))

    pwc, errors = Estimate(incoming, incoming), 0.005 * 0.05 * 2 * abs(residuals)
    assert loss(pwc, plain) == pytest.approx(errors[1:].sum())
    assert loss(pwc, LossConfig(sparse_fraction=0.75)) == pytest.approx(5 * loops.max_pool([0, *errors[2:]], 0.75))


def test_pwc_levels_have_irrs_weights():
    estimates = [Estimate(*jnp.zeros((2, 1, side, side, 2))) for side in (1, 2, 4, 8, 16)]
    truth, valid = jnp.zeros((1, 64, 64, 2)).at[..., 1].set(20), jnp.ones((1, 64, 64), bool)
    levels = level_losses(estimates, truth, valid, LossConfig(max_pooling=False), radius=4, sparse=False)
    np.testing.assert_allclose(levels[:, 0], [0.32, 0.08 * 4, 0.02 * 16, 0.01 * 64, 0.005 * 256], rtol=1e-5)


def test_each_pseudo_label_filter_removes_its_own_pixel():
    frame, flow, ones = jnp.full((1, 9, 30, 3), 0.5), jnp.zeros((1, 9, 30, 2)), jnp.ones((1, 9, 30))
    columns = {"consistency": 3, "photometric": 10, "confidence": 17, "ground_truth": 24}
    truth = flow.at[0, 4, 24].set(2.5).at[0, 4, 25].set(2).at[0, 0, 0].set(99)
    arrays = (frame.at[0, 4, 10].set(0.6), frame, flow, flow.at[0, 4, 3].set(1), ones.at[0, 4, 17].set(0.95), truth)
    valid = (ones > 0).at[0, 0, 0].set(False)
    none = losses.FilterConfig(**dict.fromkeys([*columns, "erosion"], False))
    for name, column in columns.items():
        keep, shares = losses.filter_pseudo_labels(*arrays, valid, dataclasses.replace(none, **{name: True}))
        assert np.argwhere(~keep[0]).tolist() == [[4, column]]
        assert shares[name] == shares["all"] == pytest.approx(269 / 270)
    keep, shares = losses.filter_pseudo_labels(*arrays, valid)
    assert (~keep).sum() == 4 * 25 and shares["erosion"] == pytest.approx(170 / 266)


def test_the_quality_loss_is_least_at_the_true_quality_and_does_not_move_the_flow():
    flow, truth = jnp.array([3.0, 0.0]), jnp.zeros(2)
    best = jnp.log(jnp.float32(1 / 3))  # The logit of 1 / (1 + 3).
    assert upsampled_loss(flow, truth, best) == pytest.approx(np.log(4), abs=1e-6)
    assert min(upsampled_loss(flow, truth, best + step) for step in (-0.2, 0.2)) > np.log(4) + 1e-3
    np.testing.assert_allclose(jax.grad(upsampled_loss)(flow, truth, best + 1), [0.25, 0], atol=1e-6)
