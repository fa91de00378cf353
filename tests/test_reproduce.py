"""The paper's schedule on miniature datasets, with a tiny model."""

import json
import shutil
import zipfile

import numpy as np
import pytest

from iofpl_jax.cli import main
from iofpl_jax.evaluation import paper
from iofpl_jax.reproduction import report, schedule
from iofpl_jax.training import checkpoints
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.weights.stored import read_settings, read_weights
from tests import downloads, toys

STAGES = ("chairs2", "things", "sintel", "kitti")
KEYS = {f"model.{key}": value for key, value in toys.MODEL.items()}
KEYS |= {"model.remat": False, "init_encoder_from": "", "data.augment.crop": (8, 8), "data.workers": 0}
KEYS |= {"train.batch_size": 4, "train.steps": 2, "model.levels": 1, "model.encoder_widths": (4, 4)}
LOOSE = {f"distill.filters.{name}": False for name in ("consistency", "photometric", "confidence", "ground_truth")}
LOOSE |= {"distill.filters.erosion": False}


def command(root, workdir, keys=KEYS | LOOSE):
    return ["reproduce", f"--root={root}", f"--workdir={workdir}", *(f"--config.{k}={v}" for k, v in keys.items())]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for name in ("chairs2", "things_subset", "sintel", "kitti2012", "kitti2015"):
        downloads.download(name, folder)
    return folder


@pytest.fixture(scope="module")
def finished(root, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("paper")
    assert main(command(root, workdir)) == 0
    return workdir


def test_each_stage_starts_from_the_one_before_and_kitti_learns_from_labels(finished):
    configs = {name: read_settings(finished / name) for name in STAGES}
    starts = ["", *(str(finished / name) for name in ("chairs2", "things", "things"))]
    assert [config["init_from"] for config in configs.values()] == starts
    assert configs["kitti"]["distill"]["labels"] == str(finished / "kitti" / "labels")
    assert len([*(finished / "kitti" / "labels").rglob("*.flo")]) == 4
    assert {"monitor/sintel:final/epe", "monitor/kitti2015/fl_all"} <= read_metrics(finished / "things")[-1].keys()


def test_the_report_has_the_scores_of_evaluate_and_its_pictures(finished, root, iofpl, tmp_path):
    iofpl(
        "evaluate", "--dataset=kitti2015", "--root", root, "--checkpoint", finished / "kitti", "--json", tmp_path / "a"
    )
    scores, text = json.loads((tmp_path / "a").read_bytes()), (finished / "report.md").read_text()
    kitti = next(line for line in text.splitlines() if line.startswith("| kitti "))
    cells = [cell.strip() for cell in kitti.split("|")[2:-1]]
    assert cells[-2:] == [f"({scores['epe']:.3f})", f"({scores['fl_all']:.3f})"]
    assert [cell.startswith("(") for cell in cells] == [False] * 8 + [True] * 4
    assert "1.168" in text.partition("on other pairs")[2] and "| the paper's  " not in text
    pictures = [line.partition("](")[2][:-1] for line in text.splitlines() if line.startswith("![")]
    assert len(pictures) == 12 and all((finished / name).is_file() for name in pictures)
    assert f"({scores['epe']:.3f})" in (finished / "report.tex").read_text()


def test_the_papers_figures_stand_beside_ours_on_its_pairs(finished, root, monkeypatch, tmp_path):
    monkeypatch.setitem(paper._PAIRS, "kitti2015", 2)
    planned = schedule.make_schedule(str(root), finished, "", KEYS | LOOSE)
    table, _ = report._tables(planned, planned.stages)
    assert [row[-2:] for row in table if row[0] == "the paper's"] == [
        ["16.87", "49.93"],
        ["8.32", "20.33"],
        ["1.17", "3.40"],
    ]


def test_the_submissions_are_written(finished):
    assert len([*(finished / "sintel/submission/sintel").glob("*/wall/frame000?.flo")]) == 4
    with zipfile.ZipFile(finished / "kitti/submission/kitti2015.zip") as archive:
        assert archive.namelist() == ["flow/000001_10.png", "flow/000002_10.png"]


def test_it_resumes_where_it_was_cut_off(finished, root, tmp_path, iofpl):
    workdir = shutil.copytree(finished, tmp_path / "moved")
    shutil.rmtree(workdir / "kitti")
    (workdir / "sintel/submission/sintel").rename(workdir / "sintel/submission/unfinished_sintel")
    (workdir / "things/scores/kitti2012.json").unlink()
    printed = iofpl(*command(root, workdir))
    assert printed.count("| 100% |") == 3
    assert (workdir / "report.md").read_text() == (finished / "report.md").read_text()
    toys.assert_same(read_weights(workdir / "kitti").variables, read_weights(finished / "kitti").variables)


def test_a_teacher_whose_labels_are_all_dropped_gives_the_row_without_distillation(finished, root, tmp_path, iofpl):
    workdir = shutil.copytree(finished, tmp_path / "strict")
    shutil.rmtree(workdir / "kitti")
    iofpl(*command(root, workdir, KEYS))
    assert "| kitti:no-distill |" in (workdir / "report.md").read_text()
    assert not read_settings(workdir / "kitti")["distill"]["labels"]


@pytest.mark.parametrize("other", ["--variant=no-lmp", "--variant=no-distill", "--config.optimizer.learning_rate=1"])
def test_one_folder_never_mixes_two_experiments(finished, root, iofpl, other):
    assert "was begun with other settings" in iofpl(*command(root, finished), other, fails=True)


def test_a_stage_whose_start_is_gone_is_refused(finished, root, tmp_path, iofpl):
    shutil.rmtree(shutil.copytree(finished, tmp_path / "run") / "things")
    assert "sintel was begun from another run" in iofpl(*command(root, tmp_path / "run"), fails=True)


def test_the_variant_and_the_overrides_reach_every_stage(root, tmp_path):
    stages = schedule.make_schedule(str(root), tmp_path, "no-sad+loss.dense_fraction=0.7", KEYS | {"seed": 5}).stages
    assert {(s.config.model.sad, s.config.loss.dense_fraction, s.config.seed) for s in stages} == {(False, 0.7, 5)}
    assert np.allclose([stage.config.optimizer.learning_rate for stage in stages], [4e-4, 4e-5, 2e-5, 1e-5])


def test_all_missing_downloads_are_named_before_anything_is_written(root, tmp_path, iofpl):
    data = shutil.copytree(root, tmp_path / "data")
    shutil.rmtree(data / "things_subset")
    shutil.rmtree(data / "kitti2015" / "testing")
    printed = iofpl(*command(data, tmp_path / "run"), fails=True)
    assert "download the FlowNet2 subset" in printed and "scene flow 2015, with its test set" in printed
    assert "MPI-Sintel" not in printed and not (tmp_path / "run").exists()


def test_the_encoders_weights_are_checked_and_the_plan_trains_nothing(root, tmp_path, iofpl):
    full_size = {"init_encoder_from": "./gone.pth"}
    assert "gone.pth" in iofpl(*command(root, tmp_path, full_size), fails=True)
    printed = iofpl(*command(root, tmp_path), "--plan")
    assert "things, and its pseudo labels" in printed and paper.THINGS_LIST in printed
    assert checkpoints.latest_metadata(tmp_path / "chairs2") is None
