"""Augmentation and the stream of batches."""

import dataclasses
import itertools

import cv2
import jax
import numpy as np
import pytest
import skimage.color
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from PIL.ImageEnhance import Brightness, Color, Contrast

from iofpl_jax.data import Sample, augment, jitter, pipeline
from iofpl_jax.data.augment import AugmentConfig, augment_colour, augment_geometry
from iofpl_jax.data.config import DataConfig
from iofpl_jax.data.sample import reversed_sample
from iofpl_jax.training import feeding, load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.plan import make_plan
from tests import toys
from tests.downloads import download


def warped_back(values, flow):
    y, x = np.indices(flow.shape[:2], np.float32)
    return cv2.remap(
        values.astype(np.float32), x + flow[..., 0], y + flow[..., 1], cv2.INTER_LINEAR, borderValue=(np.nan,) * 4
    )


def affine_pair():
    """Frames that show their own coordinates, so that a wrong match shows as a wrong colour."""
    y, x = np.indices((80, 100), np.float32)
    to_second = np.array([[1.03, 0.05, 3], [-0.04, 0.98, -2], [0, 0, 1]])
    grid = np.dstack([x, y, np.ones_like(x)])
    matches, origins = (
        (grid @ matrix.T)[..., :2].astype(np.float32) for matrix in (to_second, np.linalg.inv(to_second))
    )
    first, second = (
        np.dstack([25 + 2 * points, 255 + 0 * x]).round().astype(np.uint8) for points in (grid[..., :2], origins)
    )
    return Sample("pair", first, second, flow=matches - grid[..., :2], backward=origins - grid[..., :2])


GEOMETRIES = [
    {},
    {"flip_horizontal": True},
    {"flip_vertical": True},
    {"scale": (1.0, 2.0)},
    {"window": (0.5, 1.15)},
    {"squeeze": (0.7, 1.4)},
    {"rotation": 0.3},
    {"relative": 0.1},
    {"crop": (96, 128)},
]


@pytest.mark.parametrize("options", [*GEOMETRIES, {key: value for g in GEOMETRIES[:-1] for key, value in g.items()}])
@given(st.integers(0, 10**6), st.booleans())
def test_the_flow_still_warps_the_second_frame_onto_the_first(options, seed, sparse):
    config, rng = AugmentConfig(**{"crop": (48, 64)} | options), np.random.default_rng(seed)
    sample = affine_pair()
    if sparse:
        holes = np.where(rng.random((80, 100, 1)) < 0.7, np.float32("nan"), np.float32(0))
        sample = dataclasses.replace(sample, flow=sample.flow + holes, backward=sample.backward + holes)
    cropped = augment_geometry(sample, config, rng, sparse=sparse)
    for view in (cropped, reversed_sample(cropped)):
        assert view.frame1.shape[:2] == view.flow.shape[:2] == config.crop
        warped = warped_back(view.frame2, view.flow)
        seen = (warped[..., 2] > 254.9) & (view.frame1[..., 2] == 255) & np.isfinite(view.flow[..., 0])
        assert seen.mean() > 0.08
        assert abs(warped - view.frame1)[seen][:, :2].mean() < 0.55  # Three roundings; a pixel off would be 2.
        assert np.isnan(view.flow[view.frame1[..., 2] == 0]).all()
        if sparse:
            assert 0.2 < np.isfinite(view.flow[view.frame1[..., 2] == 255]).mean() < 0.4


def test_colour_changes_both_frames_alike_and_leaves_the_flow():
    sample = dataclasses.replace(affine_pair(), frame2=affine_pair().frame1)
    config = AugmentConfig(contrast=0.3, brightness=0.02, channel_gain=(0.9, 1.1), gamma=(0.7, 1.5))
    changed = augment_colour(sample, config, np.random.default_rng(0))
    assert (changed.frame1 == changed.frame2).all() and (changed.frame1 != sample.frame1).any()
    assert changed.flow is sample.flow
    noisy = augment_colour(sample, AugmentConfig(noise=0.04), np.random.default_rng(0))
    assert 0 < np.std(noisy.frame1[..., 0].astype(float) - sample.frame1[..., 0]) < 0.04 * 255
    assert (augment_colour(sample, AugmentConfig(), np.random.default_rng(0)).frame1 == sample.frame1).all()


@given(st.integers(0, 10**6))
def test_hd3s_tone_curve_scales_about_zero_and_takes_the_inverse_of_gamma(seed):
    config = dataclasses.replace(toys.run_config("sintel").data.augment, brightness=0, gamma=(1.5, 1.5))
    ramp = np.broadcast_to(np.uint8([0, 40, 80, 160])[:, None], (1, 4, 3))
    levels = (augment_colour(Sample("", ramp, ramp), config, np.random.default_rng(seed)).frame1[0] / 255) ** 1.5
    gains = levels[1:] / (ramp[0, 1:] / 255)
    assert not levels[0].any() and (gains > 0.7 * 0.9 - 0.02).all() and (gains < 1.3 * 1.1 + 0.02).all()
    np.testing.assert_allclose(gains - gains[-1], 0, atol=0.02)


@given(st.floats(0.5, 1.5))
def test_jitter_is_pillows(factor):
    """Torchvision's jitter of images is defined by these calls."""
    photo = skimage.data.astronaut()[::16, ::16].copy()
    for ours, theirs in ((jitter.brighten, Brightness), (jitter.stretch_contrast, Contrast), (jitter.saturate, Color)):
        np.testing.assert_allclose(
            np.int32(ours(photo, factor)), theirs(Image.fromarray(photo)).enhance(factor), atol=2
        )
    hsv = skimage.color.rgb2hsv(photo)
    hsv[..., 0] = (hsv[..., 0] + factor - 1) % 1
    np.testing.assert_allclose(jitter.turn_hue(photo, factor - 1), 255 * skimage.color.hsv2rgb(hsv), atol=0.6)


def test_jitter_changes_both_frames_alike():
    sample = dataclasses.replace(affine_pair(), frame2=affine_pair().frame1)
    changed = augment_colour(sample, AugmentConfig(jitter=0.5), np.random.default_rng(0))
    assert (changed.frame1 == changed.frame2).all() and (changed.frame1 != sample.frame1).any()


def test_neighbouring_seeds_share_no_order(monkeypatch):
    monkeypatch.setattr(pipeline._Examples, "__call__", lambda _, key, rng: key)

    def orders(config):
        streams = (pipeline.example_stream([range(30)], config, pipeline.Extras(), seed) for seed in range(4))
        return {tuple(stream[30 * epoch : 30 * epoch + 30]) for stream in streams for epoch in range(4)}

    assert len(orders(DataConfig())) == 16


def take(config, count, batch_size=4, **options):
    examples = pipeline.example_stream(config.open_training("flow"), config, pipeline.Extras(backward=True), seed=0)
    return list(itertools.islice(pipeline.batches(examples, config, batch_size, **options), count))


def test_the_stream_is_the_same_for_any_start_process_and_worker_count():
    config = toys.run_config().data
    whole = take(config, 4)
    toys.assert_same(take(config, 2, start=8), whole[2:])
    toys.assert_same(take(dataclasses.replace(config, workers=2), 4), whole)
    second_process = take(config, 4, process=1, processes=2)
    toys.assert_same([batch.flow for batch in second_process], [batch.flow[2:] for batch in whole])


@pytest.mark.parametrize("pairs", [2, 10])  # In one piece, and in two.
def test_each_device_is_fed_its_own_run_of_pairs(pairs):
    config = toys.run_config(train__batch_size=4 * pairs, data__synthetic__size=(16, 16), data__augment__crop=(16, 16))
    fed = itertools.islice(feeding.batches(config, make_plan(config), start=0), 2)
    for batch, whole in zip(fed, take(config.data, 2, 4 * pairs), strict=True):
        toys.assert_same(batch, jax.tree.map(lambda array: array.reshape(4, pairs, *array.shape[1:]), whole))
        assert [shard.device for shard in batch.flow.addressable_shards] == jax.devices()


def test_mixtures_follow_their_weights_and_epochs_cover_every_pair(tmp_path):
    download("chairs", tmp_path), download("chairs2", tmp_path)
    config = DataConfig("chairs,chairs2", str(tmp_path), augment=AugmentConfig(crop=(8, 8)), threads=0)
    for epoch in take(config, 2, batch_size=5):
        assert sorted(zip(epoch.backward_valid[:, 0, 0], epoch.flow[:, 0, 0, 0], strict=True)) == [
            (0, 1),
            (0, 3),
            (0, 4),
            (1, 1),
            (1, 2),
        ]
    (batch,) = take(dataclasses.replace(config, weights=(1.0, 3.0)), 1, batch_size=40)
    assert batch.backward_valid[:, 0, 0].sum() == 30


def test_pwc_shifts_the_second_frame_as_irr_does():
    config = dataclasses.replace(typed(load_config("pwc")).data.augment, rotation=0.0)
    middle, rng = np.array([config.crop[1] - 1, config.crop[0] - 1, 2]) / 2, np.random.default_rng(0)
    draws = (augment._draw_affines(config, (384, 512), rng) for _ in range(300))
    shifts = np.array([np.linalg.solve(first, second) @ middle - middle for first, second in draws])
    np.testing.assert_allclose(np.abs(shifts).max(0)[:2], 0.00375 * np.array(config.crop[::-1]), rtol=0.03)
