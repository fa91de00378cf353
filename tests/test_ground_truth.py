"""Ground truth is read as it was meant, or refused; and scores are of the predictions, by the dataset's rule."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from iofpl_jax import InputError, io
from iofpl_jax.data import SceneConfig, open_dataset
from iofpl_jax.evaluation import evaluate
from tests import downloads, toys

SCENES = open_dataset("synthetic", scenes=SceneConfig((128, 192), 0.08))


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_list(flow_of=lambda flow: flow, index=2):
    scene = SCENES[index]
    io.write_image("1.png", scene.frame1), io.write_image("2.png", scene.frame2)
    io.write_flow("truth.flo", flow_of(scene.flow))
    Path("pairs.txt").write_text("1.png 2.png truth.flo")
    return scene


def corrected(iofpl, truth):
    """By the command that the refusal gives."""
    message = iofpl("data", "check", "--dataset", "list", "--root", "pairs.txt", fails=True)
    iofpl("convert", truth, "right.npy", *re.search(r"OUT\.npy (.*)", message)[1].split())
    return message, io.read_flow("right.npy")


@pytest.mark.parametrize(
    "stored", [lambda f: -f, lambda f: f[..., ::-1], lambda f: f / 20, lambda f: 2 * f, lambda f: f / (192, 128)]
)
def test_another_convention_is_refused_and_the_correction_undoes_it(stored, iofpl):
    scene = write_list(stored)
    flow, _ = corrected(iofpl, "truth.flo")[1]
    assert np.linalg.norm(flow - scene.flow, axis=-1).mean() < 0.1 * np.linalg.norm(scene.flow, axis=-1).mean()


def test_scoring_and_training_refuse_it_too(iofpl):
    write_list(np.negative)
    assert "does not fit its frames" in iofpl("evaluate", "--dataset", "list", "--root", "pairs.txt", fails=True)
    flags = toys.flags(data__name="list", data__root="pairs.txt")
    assert "does not fit its frames" in iofpl("train", "--config", "chairs2", *flags, fails=True)


def test_the_samples_in_other_conventions(sample_data, iofpl):
    shutil.copytree(sample_data / "inputs/truth_convention", ".", dirs_exist_ok=True, copy_function=shutil.copyfile)
    assert "with the sign of u changed." in corrected(iofpl, "truth.npy")[0]
    shutil.copytree(sample_data / "inputs/foreign_png", ".", dirs_exist_ok=True, copy_function=shutil.copyfile)
    flow, valid = corrected(iofpl, "truth.png")[1]
    assert np.linalg.norm(flow[valid], axis=-1).mean() == pytest.approx(25.98, abs=0.02)


def test_right_ground_truth_passes(sample_data):
    from iofpl_jax.data.agreement import disagreements

    pairs = [*open_dataset("synthetic", scenes=replace(SCENES.source.config, sensors=0.2, lights=0.2, patterns=0.2))]
    pairs += [*open_dataset("middlebury", sample_data), *open_dataset("chairs", sample_data, "all")]
    assert [line for pair in pairs for line in disagreements(pair, False)] == []
    for path in (*sample_data.glob("harder/*.txt"), *sample_data.glob("cases/*.txt")):
        task = "stereo" if path.stem in ("stereo", "indoors") else "flow"
        lines = [line for pair in open_dataset("list", path, task=task) for line in disagreements(pair, task != "flow")]
        assert lines == [], path


def test_exr_is_read(sample_data):
    (pair,) = open_dataset("list", sample_data / "inputs/truth_container/pairs.txt")
    assert np.nanmean(np.linalg.norm(pair.flow, axis=-1)) == pytest.approx(3.73, abs=0.01)


def test_npz_is_read():
    flow, valid = SCENES[0].flow, np.tri(128, 192, dtype=bool)
    for arrays in ({"arr_0": flow}, {"flow": flow, "frame": valid}, {"u": flow[..., 0], "v": flow[..., 1]}):
        np.savez("truth.npz", **arrays)
        np.testing.assert_array_equal(io.read_flow("truth.npz")[0], flow)
    np.savez("truth.npz", flow=flow, valid=valid)
    np.testing.assert_array_equal(io.read_flow("truth.npz")[1], valid)
    np.savez("truth.npz", forward=flow, backward=flow)
    with pytest.raises(InputError, match="forward, backward"):
        io.read_flow("truth.npz")


@pytest.mark.parametrize("separator", ";,\t")
def test_an_empty_cell_keeps_its_place(separator):
    write_list()
    Path("pairs.txt").write_text(separator.join(["1.png", "2.png", "", "truth.flo"]))
    (pair,) = open_dataset("list", "pairs.txt")
    assert pair.flow is None and pair.backward is not None
    Path("pairs.txt").write_text(separator.join(["1.png", "", "2.png"]))
    with pytest.raises(InputError, match=r"line 1.*Only TRUTH may be empty"):
        open_dataset("list", "pairs.txt")


def test_the_truth_is_no_prediction(iofpl):
    scene, command = write_list(), ("evaluate", "--dataset", "list", "--root", "pairs.txt", "--predictions", ".")
    assert "has no prediction" in iofpl(*command, fails=True)
    io.write_flow("1.flo", scene.flow + np.float32([3, 4]))
    iofpl(*command, "--json", "scores.json")
    assert json.loads(Path("scores.json").read_text())["epe"] == pytest.approx(5)


def test_an_unreadable_folder_is_refused(tmp_path, monkeypatch):
    downloads.download("sintel", tmp_path)
    scene, iterdir = next(tmp_path.rglob("flow/*/")), Path.iterdir

    def denying(folder):  # Permissions do not hold for root.
        if folder.resolve() == scene:
            raise PermissionError(13, "Permission denied")
        return iterdir(folder)

    monkeypatch.setattr(Path, "iterdir", denying)
    with pytest.raises(InputError, match=f"Cannot read the folder.*{scene.name}"):
        open_dataset("sintel", tmp_path)


def test_spring_takes_the_nearest_of_four_values():
    for number in (1, 2):
        io.write_image(f"train/0001/frame_left/frame_left_000{number}.png", np.zeros((4, 6), np.uint8))
    fine = np.tile(np.float32([[[0, 0], [10, 0]], [[np.nan, np.nan], [0, 7]]]), (4, 6, 1))
    io.write_flow("train/0001/flow_FW_left/flow_FW_left_0001.flo5", fine)
    io.write_flow("mine/flow_FW_left_0001.flo", np.full((4, 6, 2), (1, 7)))
    assert evaluate("mine", open_dataset("spring", "."))["epe"] == pytest.approx(1)


@pytest.mark.parametrize("header", ["truth,frame1,frame2", "left,disparity,right", "img1,img2,backward_flow,flow"])
def test_a_header_that_names_another_order_is_refused(header, tmp_path):
    (tmp_path / "pairs.csv").write_text(f"{header}\na.png,b.png,c.png\n")
    with pytest.raises(InputError, match="line 1: the columns go by their order"):
        open_dataset("list", tmp_path / "pairs.csv")
