"""Synthetic scenes: their truth is exact, and each kind is what it says."""

import dataclasses
import itertools

import numpy as np
import pytest

from iofpl_jax import InputError
from iofpl_jax.data import open_dataset
from iofpl_jax.data.sample import reversed_sample
from iofpl_jax.data.synthetic import SceneConfig, atmosphere, scenes
from iofpl_jax.evaluation.small_objects import small_fast_pixels
from tests.test_augment import warped_back

KINDS = ["traffic", "action", "streets", "patterns", "clutter", "sprites", "fluids"]


def of_kind(kind, count, task="flow", size=(96, 128)):
    config = SceneConfig(size=size, max_motion=0.3, validation_pairs=count, **({kind: 1} if kind else {}))
    return open_dataset("synthetic", split="val", task=task, scenes=config)


def mismatch(sample, flow):
    difference = (warped_back(sample.frame2, flow) - sample.frame1)[~sample.occluded]
    return np.nanmean(abs(difference - np.nanmedian(difference, 0)))


@pytest.fixture
def clean(monkeypatch):
    """Without noise, lighting and veils, which can outweigh a faint texture."""
    veil = atmosphere._veil
    monkeypatch.setattr(scenes, "photograph", lambda _, images, flawless: images)
    monkeypatch.setattr(atmosphere, "_veil", lambda *arguments: dataclasses.replace(veil(*arguments), opacity=0))


@pytest.mark.parametrize("kind", ["", *KINDS])
def test_the_flows_are_inverse_and_explain_the_frames(kind, clean):
    for sample in of_kind(kind, 8):
        for view in (sample, reversed_sample(sample)):
            gap = np.linalg.norm(view.flow + warped_back(view.backward, view.flow), axis=-1)
            assert np.isfinite(view.flow).all() and np.nanpercentile(gap[~view.occluded], 80) < 0.02
        shifts = np.float32([(2, 0), (-2, 0), (0, 2), (0, -2)])
        assert mismatch(sample, sample.flow) <= np.mean([mismatch(sample, sample.flow + s) for s in shifts]) + 1e-6


def test_where_a_pixel_is_hidden_the_flows_disagree():
    samples = [*of_kind("action", 8)]
    gaps = np.array([np.linalg.norm(s.flow + warped_back(s.backward, s.flow), axis=-1) for s in samples])
    assert (gaps[np.array([s.occluded for s in samples]) & np.isfinite(gaps)] > 0.02).mean() > 0.95


def test_no_shorter_motion_explains_a_pattern(clean):
    repeating = [s for s in of_kind("patterns", 45, size=(64, 80)) if s.flow.std((0, 1)).max() < 1e-4 and s.flow.any()]
    assert len(repeating) > 8
    for sample in repeating:
        truth, error = sample.flow[0, 0], mismatch(sample, sample.flow)
        for other in np.float32([*itertools.product(range(-24, 25, 2), repeat=2)]):
            if np.linalg.norm(other) < np.linalg.norm(truth) - 2:
                assert mismatch(sample, np.broadcast_to(other, sample.flow.shape)) > error


def test_a_fluid_keeps_its_area():
    for sample in of_kind("fluids", 6):
        (uy, vy), (ux, vx) = (np.moveaxis(slope, -1, 0) for slope in np.gradient(sample.flow, axis=(0, 1)))
        assert abs((1 + ux) * (1 + vy) - uy * vx - 1).mean() < 0.05 * abs(uy - vx).mean()


def test_the_road_rushes_out_of_the_frame():
    assert np.median([sample.occluded[-2:].mean() for sample in of_kind("streets", 9)]) > 0.9


def test_sprites_are_often_small_and_fast():
    shares = [small_fast_pixels(sample.flow).mean() for sample in of_kind("sprites", 20, size=(64, 64))]
    assert np.mean(np.array(shares) > 0.01) > 0.8 and np.mean(shares) < 0.2


def test_scenes_are_seeded_varied_and_held_back():
    config = SceneConfig(size=(48, 64))
    train, validation = (open_dataset("synthetic", split=split, scenes=config) for split in ("train", "val"))
    np.testing.assert_equal(dataclasses.asdict(train[3]), dataclasses.asdict(train[3]))
    assert (train[3].frame1 != validation[3].frame1).any()
    speeds = [np.linalg.norm(sample.flow, axis=-1).mean() for sample in validation]
    assert min(speeds) < 0.1 and max(speeds) > 3


def test_a_share_replaces_some_scenes_and_leaves_the_others():
    plain, mixed = (scenes.SyntheticScenes(SceneConfig(size=(16, 16), fluids=share), "val") for share in (0, 0.25))
    assert 8 <= sum((a.flow != b.flow).any() for a, b in zip(plain, mixed, strict=True)) <= 24
    with pytest.raises(InputError, match="more than one"):
        SceneConfig(action=0.6, streets=0.5)


@pytest.mark.parametrize("kind", ["", *KINDS[1:-1]])
def test_stereo_is_rectified(kind):
    for sample in of_kind(kind, 10, "stereo", (48, 64)):
        assert abs(sample.flow[..., 1]).max() < 1e-4 and (sample.flow[..., 0] < 0.01).mean() > 0.99


def test_a_fluid_has_no_stereo():
    with pytest.raises(InputError, match="fluids=0"):
        of_kind("fluids", 1, "stereo")
