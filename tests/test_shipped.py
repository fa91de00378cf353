"""The shipped models: their names, and the plain cases that users try first."""

import dataclasses
import itertools

import cv2
import jax
import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import iofpl_jax
from iofpl_jax import InputError, models
from iofpl_jax.data import SceneConfig, open_dataset
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.weights.exported import read_exported, write_exported
from iofpl_jax.weights.shipped import SHIPPED
from tests import toys


@pytest.fixture(scope="module")
def flow():
    estimator = iofpl_jax.load()
    return lambda first, second: estimator(first, second).flow


@pytest.mark.parametrize("level", [0, 128, 255])
def test_a_flat_frame_stands_still(flow, level):
    frame = np.full((192, 256), level, np.uint8)
    assert np.linalg.norm(flow(frame, frame), axis=-1).max() < 0.05


def test_the_fast_model_knows_a_blank_frame_from_a_faint_one():
    estimator, photo = iofpl_jax.load("fast"), skimage.data.astronaut() // 32 + 100
    for level in (0, 128, 255):
        result = estimator(*np.full((2, 150, 230), level, np.uint8))
        assert not result.flow.any() and result.confidence.max() < 0.1
    result = estimator(photo[:150, 100:330], photo[:150, 97:327])
    assert np.median(np.linalg.norm(result.flow - (3, 0), axis=-1)) < 0.3 and np.median(result.confidence) > 0.8


def chessboards(side, shift):
    y, x = np.indices((192, 256))
    return [np.float32(((x - u) // side + (y - v) // side) % 2) for u, v in ((0, 0), shift)]


@pytest.mark.parametrize(("side", "shift"), [(12, (5, 0)), (12, (0, -5)), (12, (3, 4)), (8, (-3, 0)), (20, (7, 2))])
def test_a_chessboard_takes_the_shortest_match(flow, side, shift):
    assert np.linalg.norm(flow(*chessboards(side, shift)) - shift, axis=-1).mean() < 0.1


def by_fourier(photo, shift):
    moved = np.fft.ifft(scipy.ndimage.fourier_shift(np.fft.fft(photo, axis=1), (0, shift, 0)), axis=1).real
    return [np.uint8(np.rint(frame[60:252, 100:356].clip(0, 255))) for frame in (photo, moved)]


def by_binning(photo, shift):
    """As a sensor does, from a picture four times as fine."""
    fine = cv2.resize(photo, (1100, 768), interpolation=cv2.INTER_CUBIC)
    windows = (fine[:, 40 - step :][:, :1024] for step in (0, round(4 * shift)))
    return [cv2.resize(window, (256, 192), interpolation=cv2.INTER_AREA) for window in windows]


@pytest.mark.parametrize("moved", [by_fourier, by_binning])
@pytest.mark.parametrize("shift", [0.25, 0.75])
def test_a_shift_below_a_pixel_has_no_bias(flow, moved, shift):
    for photo in (skimage.data.astronaut(), skimage.data.coffee()):
        np.testing.assert_allclose(flow(*moved(photo, shift)).mean((0, 1)), (shift, 0), atol=0.02)


def test_the_fast_model_is_as_exact_as_its_card_says():
    estimator = iofpl_jax.load("fast")
    for side, shift, most in [(12, (5, 0), 0.1), (12, (3, 4), 0.1), (20, (7, 2), 0.1), (8, (-3, 0), 0.75)]:
        assert np.linalg.norm(estimator(*chessboards(side, shift)).flow - shift, axis=-1).mean() < most
    for moved, shift in itertools.product((by_fourier, by_binning), (0.25, 0.75)):
        found = estimator(*moved(skimage.data.astronaut(), shift)).flow
        np.testing.assert_allclose(found.mean((0, 1)), (shift, 0), atol=0.03)


@pytest.mark.parametrize("name", SHIPPED)
def test_each_passes_the_check_that_loading_it_skips(name):
    weights = read_exported(SHIPPED[name], check=True)
    toys.assert_same(iofpl_jax.load(name).variables, weights.variables)


def test_together_they_are_small():
    assert SHIPPED["iofpl"].stat().st_size < 14e6 and sum(path.stat().st_size for path in SHIPPED.values()) < 20e6


def test_iofpl_is_the_papers_model_at_other_widths():
    config, papers = iofpl_jax.load("iofpl").config, models.ModelConfig()
    assert dataclasses.replace(config, encoder_widths=(), decoder_width=papers.decoder_width) == papers


def test_a_part_without_its_support_is_an_error():
    with pytest.raises(InputError, match=r"fusion_width needs.*the cues"):
        dataclasses.replace(iofpl_jax.load().config, cues=NO_CUES)


def test_a_path_wins_over_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    default = iofpl_jax.load().config
    assert iofpl_jax.load("default").config == default
    write_exported("default", toys.weights(toys.model()))
    assert iofpl_jax.load("default").config == toys.model() and iofpl_jax.load().config == default
    with pytest.raises(InputError, match=r"smal does not exist.*iofpl, default"):
        iofpl_jax.load("smal")


def test_exporting_several_checkpoints_gives_their_mean(iofpl, tmp_path):
    fast = read_exported(SHIPPED["fast"])
    write_exported(tmp_path / "tripled.npz", jax.tree.map(lambda array: 3 * array, fast))
    iofpl("export", "fast", tmp_path / "tripled.npz", "-o", tmp_path / "mean.npz")
    toys.assert_same(read_exported(tmp_path / "mean.npz"), jax.tree.map(lambda array: 2 * array, fast), atol=1e-5)
    assert "1 of 2 does not fit" in iofpl("export", "default", "fast", "-o", tmp_path / "mixed.npz", fails=True)


@pytest.mark.parametrize("name", ["iofpl", "fast"])
def test_a_run_starts_from_a_name(name):
    student, teacher = initial_weights(typed(load_config(name, {"distill.teacher": name})))
    toys.assert_same(student.variables, iofpl_jax.load(name).variables)
    toys.assert_same(teacher.variables, student.variables)


@pytest.mark.parametrize(("name", "task"), [("fast", "flow"), ("stereo", "stereo")])
def test_the_others_follow_scenes_that_they_have_not_seen(name, task):
    estimator = iofpl_jax.load(name)
    scenes = open_dataset("synthetic", task=task, scenes=SceneConfig((150, 230), validation_pairs=6))
    errors = [np.linalg.norm(estimator(s.frame1, s.frame2).flow - s.flow, axis=-1) for s in scenes]
    assert estimator.config.task == task and np.median(errors) < 0.5
