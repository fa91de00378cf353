"""Stereo with converged cameras, a loose rig or swapped views, and ground truth of either sign."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import skimage.data

import iofpl_jax
from iofpl_jax import InputError, evaluation, io, viz
from iofpl_jax.data import open_dataset
from iofpl_jax.inference import Estimator
from iofpl_jax.inference.views import without_stray_signs
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.training.initial import carry_over
from iofpl_jax.training.plan import make_plan
from iofpl_jax.weights.exported import Weights
from iofpl_jax.weights.stored import read_weights
from tests import toys

SQUARE = np.s_[40:88, 80:128]


@pytest.fixture(scope="module")
def signed():
    return iofpl_jax.load("stereo")


def views(far, near, drop=0):
    """A square before a wall, with these disparities. The right view is `drop` pixels low."""
    wall, square = skimage.data.astronaut(), skimage.data.coffee()[100:148, 200:248]
    left, right = wall[20:148, 100:292].copy(), wall[20 - drop :, 100 + far :][:128, :192].copy()
    left[SQUARE] = right[40 + drop :, 80 - near :][:48, :48] = square
    truth = np.full((128, 192), far, np.float32)
    truth[SQUARE] = near
    return left, right, truth


@pytest.mark.parametrize(("far", "near", "drop"), [(3, 14, 0), (-7, 6, 0), (3, 14, 3)])
def test_disparity_of_either_sign_despite_vertical_error(signed, far, near, drop):
    left, right, truth = views(far, near, drop)
    with warnings.catch_warnings(action="error"):
        result = signed(left, right)
    assert np.abs(result.disparity - truth).mean() < 0.5
    assert not result.flow[..., 1].any()
    np.testing.assert_allclose(signed.flow(left, right), result.flow, atol=1e-3)


@pytest.mark.parametrize("near", [0, 14])
def test_a_wall_at_infinity_has_no_negative_disparity(signed, near, tmp_path):
    left, right, truth = views(0, near)
    io.write_disparity(tmp_path / "kitti.png", signed(left, right).disparity)
    assert np.abs(io.read_disparity(tmp_path / "kitti.png")[0] - truth).mean() < 0.5
    assert signed.flow(left, right).max() == 0


@pytest.mark.parametrize(
    ("rest", "patch", "rows", "confidence", "kept"),
    [
        (5, -3, 4, 0.95, True),
        (5, -3, 1, 0.95, False),
        (5, -3, 4, 0.5, False),
        (5, -0.5, 99, 1, True),
        (5, -0.02, 99, 1, False),
        (-0.3, -0.3, 1, 1, True),
    ],
)
def test_negative_disparity_stays_only_where_a_pair_shows_it(rest, patch, rows, confidence, kept):
    disparity = np.full((2, 200, 8, 1), rest, np.float32)
    disparity[0, :rows], disparity[1] = patch, -9  # The other pair of the batch has no say.
    flow, _ = without_stray_signs((-disparity, np.full((2, 200, 8), confidence)))
    np.testing.assert_array_equal(-flow, [disparity[0] if kept else disparity[0].clip(0), disparity[1]])


def test_a_flow_model_is_a_start_that_finds_either_sign():
    source = read_weights("default")
    config = dataclasses.replace(source.config, task="stereo", signed_disparity=True, still_width=0)
    left, right, truth = views(-7, 6)
    assert np.abs(Estimator(config, carry_over(source, config).variables)(left, right).disparity - truth).mean() < 0.5


def test_the_left_right_check_finds_what_the_square_hides(signed):
    result = pickle.loads(pickle.dumps(signed(*views(3, 14)[:2])))
    assert result.occlusion[44:84, 71:78].mean() > 0.8  # The 11 px to its left.
    assert result.occlusion[:, 136:].mean() < 0.02


def test_swapped_views_are_named(signed):
    left, right, _ = views(3, 14)
    with pytest.warns(UserWarning, match="swapped.*left.*right"):
        assert np.median(signed(right, left).disparity) == pytest.approx(-3, abs=0.2)
    with pytest.warns(UserWarning, match="swapped"):
        next(signed.stream([right, left], "double"))


def test_the_command_writes_both_views_disparity(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, view in zip(("left.png", "right.png"), views(-7, 6), strict=False):
        io.write_image(name, view)
    iofpl("predict", "left.png", "right.png", "--checkpoint", "stereo", "--backward", "--occlusion")
    for name in ("disparity.pfm", "disparity_backward.pfm"):
        np.testing.assert_allclose(io.read_disparity(name)[0][[10, 64], 100], [-7, 6], atol=0.3)
    assert io.read_image("disparity_occlusion.png").any()


def test_the_command_names_swapped_views_in_one_line(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, view in zip(("left.png", "right.png"), views(3, 14), strict=False):
        io.write_image(name, view)
    printed = iofpl("predict", "right.png", "left.png", "--checkpoint", "stereo")
    assert "Warning: Nearly all disparity is negative" in printed and ".py" not in printed


def test_a_picture_of_both_signs_keeps_their_order():
    ramp = np.linspace(-10, 10, 101, dtype=np.float32)[None, :, None]
    np.testing.assert_allclose(viz.flow_to_rgb(ramp, 10), viz.flow_to_rgb(ramp + 10, 20), atol=8)


def listed(folder, truth, name="truth.pfm"):
    for view in ("left", "right"):
        io.write_image(folder / f"{view}.png", np.zeros((*truth.shape[:2], 3), np.uint8))
    (io.write_flow if truth.ndim == 3 else io.write_disparity)(folder / name, truth)
    (folder / "pairs.txt").write_text(f"left.png right.png {name}\n")
    return open_dataset("list", str(folder / "pairs.txt"), "all", task="stereo")


@pytest.mark.parametrize("as_flow", [False, True])
def test_signed_truth_is_read_and_scored(tmp_path, iofpl, as_flow):
    truth = views(-7, 6)[2]
    dataset = listed(tmp_path, *((np.dstack([-truth, 0 * truth + 4]), "truth.png") if as_flow else (truth,)))
    np.testing.assert_array_equal(dataset[0].flow, np.dstack([-truth, 0 * truth]))

    io.write_disparity(tmp_path / "found" / "truth.pfm", truth + 0.25)
    words = ["--dataset", "list", "--root", tmp_path / "pairs.txt", "--task", "stereo"]
    assert "0.250" in iofpl("evaluate", *words, "--predictions", tmp_path / "found")


def test_truth_that_is_negative_throughout_is_doubted(tmp_path):
    with pytest.warns(UserWarning, match="negative throughout.*things_subset"):
        listed(tmp_path, -views(3, 14)[2])[0]


def test_a_leftward_model_says_what_it_cannot_reach(tmp_path):
    dataset = listed(tmp_path, views(-7, 6)[2])
    config = toys.model(task="stereo", bidirectional=False, cues=NO_CUES)
    with pytest.warns(UserWarning, match="negative disparity.*signed_disparity"):
        evaluation.evaluate(Estimator(config, toys.weights(config).variables), dataset)
    run = toys.run_config("stereo", data__name="list", data__root=str(tmp_path / "pairs.txt"))
    with pytest.warns(UserWarning, match="negative disparity.*signed_disparity"):
        make_plan(run)


def test_flow_has_no_disparity():
    with pytest.raises(InputError, match=r"signed_disparity needs model\.task"):
        toys.model(signed_disparity=True)


def test_it_cannot_start_a_model_that_searches_one_way(signed):
    one_way = {"signed_disparity": False, "bidirectional": False, "cues": NO_CUES, "fusion_width": 0}
    with pytest.raises(InputError, match="the run's is a hd3 stereo model that searches along the rows alone"):
        carry_over(Weights(signed.config, signed.variables), dataclasses.replace(signed.config, **one_way))
