"""The open level: pure functions, the stopped share, and a level of one's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from iofpl_jax import InputError, losses, models, own
from iofpl_jax.models.config import NO_CUES
from tests import toys

FRAMES = jnp.asarray(np.random.default_rng(0).random((2, 1, 32, 48, 3)), jnp.float32)
TRUTH, VALID = jnp.full((1, 32, 48, 2), 1.5), jnp.ones((1, 32, 48), bool)
THREE = {"levels": 3, "encoder_widths": (4, 4, 6, 6), "radius": 1}
SHARED = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "learned_upsampling": True, "fill_width": 4}
PWC = {"family": "pwc", "bidirectional": False, "cues": NO_CUES}


@pytest.fixture(autouse=True)
def no_parts(monkeypatch):
    monkeypatch.setattr(own, "_registered", {})


def whole(config, variables):
    return models.build(config).apply(variables, *FRAMES, train=True, mutable=["batch_stats"])[0]


def loss_and_gradient(network, config, variables):
    def loss(params):
        return losses.per_level(config, network(config, {**variables, "params": params}), TRUTH, VALID).sum()

    return jax.jit(jax.value_and_grad(loss))(variables["params"])


def loop(passing):
    """With the gradient between the levels scaled by `passing`, through a rule of its own."""
    scaled = jax.custom_vjp(lambda flow, _: flow, nondiff_argnums=(1,))
    scaled.defvjp(lambda flow, _: (flow, None), lambda share, _, cotangent: (share * cotangent,))

    def network(config, variables):
        pyramid, guess, estimates = models.encode(config, variables, *FRAMES, train=True), None, []
        for index in range(config.levels):
            estimate, guess = models.apply_level(config, variables, index, pyramid, guess, train=True)
            guess = guess._replace(flow=scaled(guess.flow, [*passing, 0][index]))
            estimates.append(estimate)
        return estimates

    return network


@pytest.mark.parametrize(
    ("changes", "stop", "passing"),
    [({}, True, [0]), ({}, 0.25, [0.75]), (THREE, (True, False), [0, 1]), (SHARED, True, [0]), (PWC, 0.5, [0.5])],
)
def test_a_loop_over_the_levels_is_the_model_with_its_gradient(changes, stop, passing):
    weights = toys.weights(toys.model(**changes))  # Its own setting must not reach `apply_level`.
    expected = loss_and_gradient(loop(passing), weights.config, weights.variables)
    found = loss_and_gradient(whole, dataclasses.replace(weights.config, stop_gradient=stop), weights.variables)
    toys.assert_same(found, expected, atol=1e-4, rtol=1e-3)


def test_the_plain_cost_volume_gives_the_same_loss_and_gradient():
    weights = toys.weights(toys.model(stop_gradient=False))
    plain = dataclasses.replace(weights.config, plain_cost_volume=True)
    expected, found = (loss_and_gradient(whole, each, weights.variables) for each in (weights.config, plain))
    toys.assert_same(found, expected, atol=2e-3, rtol=1e-2)
    programs = [str(jax.make_jaxpr(whole, static_argnums=0)(c, weights.variables)) for c in (weights.config, plain)]
    assert ["sampled_costs" in program for program in programs] == [True, False]


@pytest.mark.parametrize("changes", [{}, SHARED, PWC])
def test_an_own_level_keeps_the_steps_that_it_does_not_replace(changes):
    @own.level("counted")
    class Counted(models.Level):
        def cost_volume(self, first, second, flow):
            seen.append(self.index)
            return super().cost_volume(first, second, flow)

    seen, weights = [], toys.weights(toys.model(**changes))
    found = jax.jit(whole, static_argnums=0)(toys.model(level="counted", **changes), weights.variables)
    toys.assert_same(found, jax.jit(whole, static_argnums=0)(weights.config, weights.variables))
    assert seen == [0, 1]


def test_an_auxiliary_estimate_adds_its_own_loss():
    weights = toys.weights(toys.model())
    estimates = jax.jit(whole, static_argnums=0)(weights.config, weights.variables)
    doubled = [each._replace(auxiliary=(each,)) for each in estimates]
    once, twice = (losses.per_level(weights.config, each, TRUTH, VALID) for each in (estimates, doubled))
    np.testing.assert_allclose(twice, 2 * once, rtol=1e-6)


def test_shared_levels_give_new_coarse_passages_the_first_share():
    config = toys.model(**SHARED, levels=3, stop_gradient=(0.5, True))
    assert config.for_size((256, 256)).stop_gradient == (0.5, 0.5, 0.5, True)
    assert config.for_size((32, 32)).stop_gradient == (True,)


def test_mistakes_are_named():
    weights = toys.weights(toys.model())
    own.level("function")(print)
    for mistake, message in (
        (lambda: toys.model(stop_gradient=1.5), "between 0 and 1"),
        (lambda: toys.model(stop_gradient=(True, False)), "each of the 1 passages"),
        (lambda: toys.model(level="missing"), "--parts FILE"),
        (lambda: toys.weights(toys.model(level="function")), "subclass of models.Level"),
        (lambda: models.apply_level(weights.config, weights.variables, 2, [], None), "levels 0 to 1"),
        (lambda: models.apply_level(weights.config, weights.variables, 1, [], None), "guess of the one before"),
    ):
        with pytest.raises(InputError, match=message):
            mistake()
