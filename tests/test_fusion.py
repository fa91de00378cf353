"""Second opinions from the mirrored frames and the frame before, the last polish, and the check for blank frames."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data

import iofpl_jax
from iofpl_jax import InputError, losses, models, training
from iofpl_jax.data import Sample
from iofpl_jax.data.augment import AugmentConfig, augment_colour, augment_geometry
from iofpl_jax.inference import prediction, streams
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.small import SmallConfig
from iofpl_jax.small.fusion import Fused
from iofpl_jax.small.stillness import StillGate, Stillness

PHOTO = skimage.data.astronaut()
CLIP = [PHOTO[40 + step // 2 :, 200 - step :][:96, :128] for step in (0, 6, 14, 20, 28)]
ELSEWHERE = skimage.data.coffee()[150:246, 200:328]


@pytest.fixture(scope="module")
def fused():
    return iofpl_jax.load()


def comparison(estimator, *frames):
    encoded = (prediction.encode(estimator.config, estimator.variables, np.float32(x[None] / 255)) for x in frames)
    return prediction.Comparison(estimator.variables, *encoded)


def test_all_three_opinions_are_of_the_same_motion(fused):
    memo = comparison(fused, *CLIP[1:3])._guess.memo
    for opinion in (memo.own, memo.mirrored):
        np.testing.assert_allclose(8 * np.median(opinion.flow[0], (0, 1)), (8, -4), atol=1)
    recollection = comparison(fused, *CLIP[:2]).recollection
    np.testing.assert_allclose(8 * np.median(recollection.flow[0], (0, 1)), (-6, 3), atol=1)


def test_the_mirrored_opinion_is_turned_back(fused):
    first, second = CLIP[0], np.hstack([CLIP[2][:, :64], CLIP[0][:, 64:]])  # Only the left half moves.
    u = 8 * np.asarray(comparison(fused, first, second)._guess.memo.mirrored.flow)[0, :, :, 0]
    assert np.median(u[:, :4]) > 10 and abs(np.median(u[:, 11:])) < 2


@pytest.mark.parametrize("batch", [1, 3])
def test_a_clip_gives_what_three_frames_give(fused, batch, monkeypatch):
    expected = [fused(*CLIP[:2]), *(fused(*CLIP[n : n + 2], previous=CLIP[n - 1]) for n in (1, 2, 3))]
    monkeypatch.setattr(streams, "batch_size", lambda _: batch)
    found = [result.flow for result in fused.stream(CLIP)]
    np.testing.assert_allclose(found, [result.flow for result in expected], atol=1e-4)
    assert np.abs(found[3] - fused(*CLIP[3:]).flow).max() > 1e-3


def test_the_pure_function_and_the_network_take_it_too(fused):
    expected = fused(*CLIP[1:3], previous=CLIP[0]).flow
    np.testing.assert_allclose(fused.flow(*CLIP[1:3], previous=CLIP[0]), expected, atol=1e-4)
    network = models.build(dataclasses.replace(fused.config, levels=3))
    before, *pair = np.float32(CLIP[:3])[:, None] / 255
    np.testing.assert_allclose(
        jax.jit(network.apply)(fused.variables, *pair, previous=before)[-1].upsampled[0], expected, atol=2e-3
    )


def test_it_is_dropped_at_a_cut_and_between_double_frames(fused):
    alone = fused(*CLIP[2:4]).flow
    np.testing.assert_array_equal(fused(*CLIP[2:4], previous=ELSEWHERE).flow, alone)
    np.testing.assert_array_equal([*fused.stream(CLIP[:4], "double")][1].flow, alone)


def test_the_backward_flow_is_that_of_two_frames(fused):
    np.testing.assert_allclose(fused(*CLIP[1:3], previous=CLIP[0]).backward, fused(CLIP[2], CLIP[1]).flow, atol=1e-4)


def test_the_forward_flow_is_the_same_with_the_backward_one_beside_it(fused):
    apply = jax.jit(models.build(dataclasses.replace(fused.config, levels=3)).apply)
    both = apply(fused.variables, *np.float32(CLIP[1:3])[:, None] / 255)[-1].upsampled
    np.testing.assert_allclose(both, [fused(*CLIP[1:3]).flow, fused(CLIP[2], CLIP[1]).flow], atol=2e-3)


def test_a_frame_before_that_does_not_fit_is_named(fused):
    for estimator in (fused, iofpl_jax.load("fast")):
        with pytest.raises(InputError, match=r"previous is 128×50.*frame1"):
            estimator(*CLIP[1:3], previous=CLIP[0][:50])
        with pytest.raises(InputError, match="previous has"):
            estimator.flow(*CLIP[1:3], previous=CLIP[0][:50])
    with pytest.raises(InputError, match=r"stereo.*previous"):
        iofpl_jax.load("stereo")(*CLIP[1:3], previous=CLIP[0])


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (128, 0), (3, 0.5), (8, 2), (128, 20)])
def test_a_covered_lens_has_no_confidence(fused, level, noise):
    frames = np.uint8(np.rint(level + noise * np.random.default_rng(0).normal(size=(2, 192, 256, 3))).clip(0, 255))
    assert fused(*frames).confidence.max() < 0.1


def test_one_small_thing_in_view_is_enough_for_confidence(fused):
    frames = np.full((2, 192, 256, 3), 128, np.uint8)
    frames[0, 80:104, 100:124] = frames[1, 80:104, 103:127] = ELSEWHERE[:24, :24]
    assert np.median(fused(*frames).confidence[84:100, 104:120]) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_augmentation_keeps_three_frames_at_one_pace(seed):
    frames, rng = np.zeros((3, 96, 128, 3), np.uint8), np.random.default_rng(seed)
    for frame, x in zip(frames, (56, 62, 68), strict=True):
        frame[46:51, x - 2 : x + 3] = 255
    config = AugmentConfig(crop=(80, 112), relative=0.05, flip_horizontal=True, flip_vertical=True, gamma=(0.7, 0.7))
    sample = augment_geometry(Sample("", frames[1], frames[2], previous=frames[0]), config, rng, sparse=False)
    sample = augment_colour(sample, config, rng)
    places = [np.argwhere(frame[..., 0] > 127).mean(0) for frame in (sample.previous, sample.frame1, sample.frame2)]
    np.testing.assert_allclose(*np.diff(places, axis=0), atol=1)


def test_batches_carry_the_frame_before_and_some_cuts():
    small = {"data.synthetic.size": (64, 64), "data.augment.crop": (64, 64), "data.synthetic.max_motion": 0.02}
    batches = [*itertools.islice(training.batches(training.load_config("default:6", small)), 10)]
    cuts = [
        np.array_equal(previous, second[::-1, :, ::-1])
        for batch in batches
        for previous, second in zip(batch.previous, batch.frame2, strict=True)
    ]
    assert 4 <= sum(cuts) <= 18


def test_each_step_of_the_fusion_is_trained():
    config = models.ModelConfig(levels=2, encoder="vgg", radius=1)
    truth, valid, flow = np.zeros((1, 16, 16, 2), np.float32), np.ones((1, 16, 16), bool), jnp.zeros((1, 4, 4, 2))

    def loss(*errors):
        steps = Fused(*(jnp.zeros((1, 2, 2, 2)).at[..., 0].set(error) for error in errors))
        return losses.per_level(
            config, [Estimate(flow, flow, jnp.zeros((1, 4, 4, 9)), auxiliary=(steps,))], truth, valid
        ).sum()

    need = 0.15 + 2 * 1 / (1 + 1)
    expected = np.log(1 + 4) + (np.log(1 + 1) + need * (np.log(1 + 2) + np.log(1 + 3))) / 2
    assert loss(1, 2, 3, 4) - loss(0, 0, 0, 0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("truth", "moving", "expected"),
    [
        (0, 9, np.log(10) / 2 * np.log1p(np.exp(-2))),
        (7, 9, (np.log(8) - np.log(3)) * np.log1p(np.exp(2))),
        (1, 9, 0),  # Zero is nearer only by luck.
        (0, 0.9, 0),  # The gate has no say.
    ],
)
def test_the_still_gate_pays_for_what_its_choice_changes(truth, moving, expected):
    config, flow = models.ModelConfig(levels=2, encoder="vgg", radius=1), jnp.zeros((1, 4, 4, 2))
    right, valid = jnp.tile(jnp.float32([1, 0]), (1, 16, 16, 1)), np.ones((1, 16, 16), bool)
    estimate = Estimate(flow, flow, jnp.zeros((1, 4, 4, 9)))
    gated = estimate._replace(auxiliary=(Stillness(jnp.full((1, 16, 16), 2.0), moving * right),))
    without, added = (losses.per_level(config, [one], truth * right, valid).sum() for one in (estimate, gated))
    assert added - without == pytest.approx(expected, abs=1e-4)


def test_the_still_gate_stops_what_is_fast_where_it_says_so():
    gate = StillGate(Layers.of(SmallConfig(batch_norm=False), train=False), 4)
    flow, plane = jnp.zeros((1, 4, 8, 2)).at[:, :2, :, 0].set(5).at[:, 2:, :, 1].set(0.5), jnp.zeros((1, 4, 8, 1))
    estimate = Estimate(flow, flow, quality=jnp.full((1, 4, 8), 7.0))
    variables = jax.tree.map(jnp.zeros_like, gate.init(jax.random.key(0), estimate, plane, plane))
    variables["params"]["logits"]["bias"] = jnp.float32([0.5, -1, 0.5, -1])  # Even columns stand still.
    gated, stopped = gate.apply(variables, estimate, plane, plane), np.s_[:, :2, ::2]
    np.testing.assert_array_equal(gated.upsampled, flow.at[stopped].set(0))
    np.testing.assert_array_equal(gated.quality, estimate.quality.at[stopped].set(2))
