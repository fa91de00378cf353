import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from iofpl_jax import InputError, models
from iofpl_jax.losses import LossConfig
from iofpl_jax.models import factory, resnet
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.ops import resizing
from iofpl_jax.ops.filters import halve
from iofpl_jax.training.initial import carry_over
from tests import toys
from tests.toys import level_losses

FRAMES = jnp.asarray(np.random.default_rng(0).random((2, 2, 32, 48, 3)), jnp.float32)
ONE_WAY = {"bidirectional": False, "cues": NO_CUES}


def estimates(weights, frames=FRAMES, **options):
    return jax.jit(partial(models.build(weights.config).apply, **options))(weights.variables, *frames)


def total_loss(config, variables, probes=None, levels=slice(None), train=False):
    outputs, _ = models.build(config).apply(variables, *FRAMES, probes=probes, train=train, mutable=["batch_stats"])
    truth = jnp.ones((len(outputs[0].flow), 32, 48, config.components))
    loss = level_losses(
        outputs, -truth, truth[..., 0] > 0, LossConfig(max_pooling=False), radius=config.radius, sparse=False
    )
    return loss[levels].sum()


@pytest.mark.parametrize("changes", [{}, {"sampling": False, "sad": False, **ONE_WAY}, {"family": "pwc", **ONE_WAY}])
@pytest.mark.parametrize("stop", [True, False])
def test_gradient_stopping_cuts_exactly_the_flow_between_levels(changes, stop):
    weights = toys.weights(toys.model(stop_gradient=stop, **changes))
    shapes = jax.eval_shape(lambda: estimates(weights))
    probes = [jnp.zeros((level.flow if level.logits is None else level.logits).shape) for level in shapes]
    finer_loss = partial(total_loss, weights.config, levels=1)
    by_variables, by_probes = jax.jit(jax.grad(finer_loss, (0, 1)))(weights.variables, probes)
    assert by_probes[1].any()
    assert by_probes[0].any() != stop
    if weights.config.family == "hd3":  # The handed-over features keep their gradient.
        assert by_variables["params"]["level0"]["handover"]["kernel"].any()


def test_directions_share_parameters_and_backward_is_optional():
    weights = toys.weights(toys.model())
    both, swapped = estimates(weights)[-1].flow, estimates(weights, FRAMES[::-1], backward=False)[-1].flow
    assert both.shape[0] == 4 and swapped.shape[0] == 2
    np.testing.assert_allclose(both[2:], swapped, atol=1e-4)


def test_a_batch_gives_what_single_pairs_give():
    weights = toys.weights(toys.model())
    single = estimates(weights, FRAMES[:, 1:], backward=False)[-1].flow
    np.testing.assert_allclose(estimates(weights, backward=False)[-1].flow[1:], single, atol=1e-4)


def test_coarse_passes_repeat_a_level_on_its_own_result():
    shared = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "levels": 3}
    once, twice = (estimates(toys.weights(toys.model(coarse_passes=count, **shared))) for count in (1, 2))
    assert [level.flow.shape[1] for level in twice] == [2, 2, 4, 8]
    np.testing.assert_allclose(twice[1].incoming, once[0].flow, atol=1e-5)
    assert np.abs(twice[1].flow - once[0].flow).max() > 0.01


def test_on_halved_frames_the_levels_see_what_they_would_of_small_ones():
    slim = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "learned_upsampling": True}
    source = toys.weights(toys.model(**slim))
    halved = carry_over(source, toys.model(halved_frames=True, refiner_width=4, **slim))
    small, whole = estimates(source, jnp.stack([*map(halve, FRAMES)])), estimates(halved)
    np.testing.assert_allclose(whole[-1].flow, small[-1].flow, atol=1e-4)
    assert whole[-1].upsampled.shape == (4, 32, 48, 2) and whole[-1].quality.shape == (4, 32, 48)
    # An untrained refiner changes little, so this checks the units.
    np.testing.assert_allclose(whole[-1].upsampled.mean((1, 2)), 2 * small[-1].upsampled.mean((1, 2)), atol=0.5)


def test_each_cue_adds_its_own_channels():
    def inputs(cues):
        return factory.shapes(toys.model(cues=cues))["params"]["level1"]["decoder"]["block1"]["conv1"]["kernel"].shape[
            2
        ]

    added = {
        name: inputs(dataclasses.replace(NO_CUES, **{name: True})) - inputs(NO_CUES)
        for name in models.CueConfig().names
    }
    assert added == {"forward_backward": 2, "reverse": 2, "density": 1, "out_of_image": 1}


def test_stereo_flow_is_clamped_and_one_dimensional():
    for level in estimates(toys.weights(toys.model(task="stereo", **ONE_WAY), seed=1)):
        assert level.logits.shape[-1] == 5 and level.flow.shape[-1] == 1
        assert level.flow.max() == 0 and level.flow.min() < 0


def test_pwc_net_has_the_published_size():
    config = dataclasses.replace(models.HD3_ZOO, family="pwc", encoder="vgg")

    def convolutions(channels, widths, dense=False):
        count = 0
        for width in widths:
            count, channels = count + (9 * channels + 1) * width, width + channels * dense
        return count

    encoder = convolutions(3, np.repeat([16, 32, 64, 96, 128, 196], 2))
    decoders = sum(convolutions(81 + extra, [128, 128, 96, 64, 32, 2], dense=True) for extra in (0, 130, 98, 66, 34))
    context = convolutions(81 + 34 + 448 + 2, [128, 128, 128, 96, 64, 32, 2])
    assert factory.parameter_count(factory.shapes(config)) == encoder + decoders + context


def test_rematerialisation_changes_no_gradient():
    configs = [toys.model(context=True, remat=on) for on in (False, True)]
    assert factory.shapes(configs[0]) == factory.shapes(configs[1])
    variables = toys.weights(configs[0]).variables
    plain, remat = (jax.jit(jax.grad(partial(total_loss, config, train=True)))(variables) for config in configs)
    toys.assert_same(plain, remat, atol=2e-4)


def test_bfloat16_keeps_flow_loss_and_parameters_in_float32():
    config = toys.model(dtype="bfloat16")
    variables = toys.weights(config).variables
    loss, gradients = jax.jit(jax.value_and_grad(partial(total_loss, config, train=True)))(variables)
    outputs = [each._replace(features=None) for each in jax.eval_shape(lambda: estimates(toys.weights(config)))]
    assert {leaf.dtype.name for leaf in jax.tree.leaves((loss, gradients, outputs, factory.shapes(config)))} == {
        "float32"
    }
    assert "bf16" in str(jax.make_jaxpr(partial(total_loss, config))(variables))
    assert loss == pytest.approx(float(jax.jit(partial(total_loss, toys.model(), train=True))(variables)), rel=0.05)


def test_new_cues_start_without_effect():
    source = toys.weights(toys.model(cues=dataclasses.replace(NO_CUES, density=True)))
    grown = carry_over(source, toys.model())
    np.testing.assert_allclose(estimates(grown)[-1].logits, estimates(source)[-1].logits, atol=1e-4)
    with pytest.raises(InputError, match="stereo"):
        carry_over(source, toys.model(task="stereo", **ONE_WAY))


@pytest.mark.parametrize(
    "changes", [{"bidirectional": False}, {"task": "stereo"}, {"levels": 4}, {"shared_levels": True}]
)
def test_contradictory_settings_are_refused(changes):
    with pytest.raises(InputError, match=r"model\."):
        toys.model(**changes)


@pytest.mark.parametrize("pool", [resizing.max_pool, resnet._max_pool])
def test_pooling_sends_each_gradient_whole_to_the_first_of_the_largest(pool):
    """As PyTorch does. A gradient that is found by equality would be shared here, and can be lost to rounding."""
    x = jnp.zeros((1, 2, 2, 2)).at[0, 0, 1, 1].set(1).at[0, 1, 0, 1].set(1)
    gradient = jax.grad(lambda x: pool(x).sum())(x)[0]
    assert (gradient[..., 0].tolist(), gradient[..., 1].tolist()) == ([[1, 0], [0, 0]], [[0, 1], [0, 0]])
