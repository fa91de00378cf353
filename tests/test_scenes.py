"""Synthetic scenes: their truth is exact, and each kind is what it says."""

import dataclasses
import itertools

import numpy as np
import pytest

from iofpl_jax import InputError
from iofpl_jax.data import open_dataset
from iofpl_jax.data.sample import reversed_sample
from iofpl_jax.data.synthetic import SceneConfig, atmosphere, camera, scenes
from iofpl_jax.data.synthetic.motion import Motion
from iofpl_jax.evaluation.small_objects import small_fast_pixels
from tests.test_augment import warped_back

KINDS = ["traffic", "action", "streets", "patterns", "clutter", "sprites", "fluids"]
PLAINLY_LIT = [*KINDS, "overlays", "cartoons", "occluders", "darts", "leaps", "thickets", "grains", "creeps"]


def of_kind(kind, count, task="flow", size=(96, 128), **more):
    config = SceneConfig(size=size, max_motion=0.3, validation_pairs=count, **({kind: 1} if kind else {}), **more)
    return open_dataset("synthetic", split="val", task=task, scenes=config)


def mismatch(sample, flow):
    difference = (warped_back(sample.frame2, flow) - sample.frame1)[~sample.occluded]
    return np.nanmean(abs(difference - np.nanmedian(difference, 0)))


@pytest.fixture
def clean(monkeypatch):
    """Without noise, lighting and veils, which can outweigh a faint texture."""
    veil = atmosphere._veil
    monkeypatch.setattr(camera, "photograph", lambda _, images, flawless=False: images)
    monkeypatch.setattr(atmosphere, "_veil", lambda *arguments: dataclasses.replace(veil(*arguments), opacity=0))


@pytest.mark.parametrize("kind", ["", *PLAINLY_LIT])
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


def test_the_light_jumps_between_the_frames(clean):
    lit, plain = (np.median([mismatch(s, s.flow) for s in of_kind(kind, 9)]) for kind in ("lights", ""))
    assert lit > 5 * plain


def test_a_sensors_pattern_stays_while_the_scene_drifts():
    def grain(frame):
        return np.diff(np.diff(frame.mean(-1), axis=0), axis=1).ravel()

    def likeness(kind):
        moving = [s for s in of_kind(kind, 16) if np.median(np.linalg.norm(s.flow, axis=-1)) > 2]
        return np.median([np.corrcoef(grain(s.frame1), grain(s.frame2))[0, 1] for s in moving])

    assert likeness("sensors") > 0.6 and likeness("") < 0.2


def test_an_overlay_stands_before_a_brisk_scene():
    speeds = [np.linalg.norm(sample.flow, axis=-1) for sample in of_kind("overlays", 12)]
    assert all(0 < (speed == 0).mean() < 0.7 for speed in speeds)
    assert np.percentile([np.median(speed[speed > 0]) for speed in speeds], 25) > 6


def test_a_cartoon_is_mostly_flat(clean):
    assert np.median([(abs(np.diff(s.frame1, axis=1)).max(-1) < 1e-6).mean() for s in of_kind("cartoons", 5)]) > 0.7


@pytest.mark.parametrize(("kind", "times"), [("occluders", 2), ("leaps", 2.5)])
def test_fast_scenes_hide_more(kind, times):
    fast, plain = (np.mean([s.occluded.mean() for s in of_kind(name, 24)]) for name in (kind, ""))
    assert fast > times * plain


def test_darts_are_small_and_fast():
    for sample in of_kind("darts", 6):
        speed = np.linalg.norm(sample.flow, axis=-1)
        assert speed.max() > 15 and np.percentile(speed, 80) < 10


@pytest.mark.parametrize("kind", ["", *KINDS, *scenes.HARD_KINDS])
def test_a_third_frame_changes_nothing_in_the_pair(kind):
    for two, three in zip(*(of_kind(kind, 3, size=(32, 48), three_frames=on) for on in (False, True)), strict=True):
        assert two.previous is None and three.previous.shape == three.frame1.shape
        np.testing.assert_equal(dataclasses.asdict(two), dataclasses.asdict(three) | {"previous": None})


@pytest.mark.parametrize("kind", ["sprites", "streets", "fluids"])
def test_the_frame_before_lies_against_the_flow(kind, clean):
    def error(sample, pace):
        return np.nanmedian(abs(warped_back(sample.previous, -pace * sample.flow) - sample.frame1))

    paces = np.arange(-2, 2.6, 0.25, np.float32)
    best = [min(paces, key=lambda pace: error(sample, pace)) for sample in of_kind(kind, 16, three_frames=True)]
    assert np.mean(abs(np.array(best) - 1) <= 0.5) > 0.6 and len(set(best)) > 1


def test_a_steady_motion_is_undone():
    motion = Motion(np.array([[1.1, 0.1, 5], [-0.2, 0.9, -3], [1e-3, 0, 1]]))
    steady, halted = (motion.backwards(pace, np.zeros(2)) for pace in (1, 0))
    np.testing.assert_allclose(motion.forward(*steady.forward(20.0, 30.0)), (20, 30))
    np.testing.assert_allclose(halted.forward(20.0, 30.0), (20, 30))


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


@pytest.mark.parametrize("kind", ["", *KINDS[1:-1], "lights", "sensors", "cartoons"])
def test_stereo_is_rectified(kind):
    for sample in of_kind(kind, 10, "stereo", (48, 64)):
        assert abs(sample.flow[..., 1]).max() < 1e-4 and (sample.flow[..., 0] < 0.01).mean() > 0.99


@pytest.mark.parametrize("kind", ["", "streets", "clutter"])
def test_a_loose_rig_shifts_the_right_view(kind, clean):
    pairs = [*zip(*(of_kind(kind, 10, "stereo", loose_rigs=share) for share in (0, 1)), strict=True)]
    for level, loose in pairs:
        np.testing.assert_array_equal(level.frame1, loose.frame1)
        assert np.ptp(loose.flow - level.flow, axis=(0, 1)).max() < 1e-3
        assert mismatch(loose, loose.flow) <= mismatch(loose, level.flow) + 1e-6
    assert max(loose.flow[..., 0].max() for _, loose in pairs) > 1
    assert max(abs(loose.flow[..., 1]).max() for _, loose in pairs) > 1


@pytest.mark.parametrize("key", ["fluids", "darts"])
def test_what_has_no_stereo(key):
    with pytest.raises(InputError, match=f"{key}=0"):
        of_kind(key, 1, "stereo")
