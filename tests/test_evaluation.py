import json
import shutil
import zipfile
from pathlib import Path

import cv2
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax import io
from iofpl_jax.data import Sample, open_dataset
from iofpl_jax.evaluation import evaluate, metrics, paper
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.weights.exported import write_exported
from tests import toys
from tests.downloads import download, put


def zero_predictions(truth_folder, folder):
    for path in truth_folder.rglob("*"):
        if path.suffix in (".flo", ".png"):
            io.write_flow((folder / path.relative_to(truth_folder)).with_suffix(".npy"), 0 * io.read_flow(path)[0])
    return folder


def test_zero_flow_gives_the_known_values(iofpl, sample_data, tmp_path):
    def score(name, truth):
        predictions = zero_predictions(sample_data / name / truth, tmp_path / name)
        arguments = ("--dataset", name, "--root", sample_data / name, "--split", "all", "--predictions", predictions)
        iofpl("evaluate", *arguments, "--json", tmp_path / "out.json")
        return json.loads((tmp_path / "out.json").read_text())

    pairs = score("middlebury", "other-gt-flow")["per_pair"]
    assert [pair["valid_pixels"] for pair in pairs] == [215820, 307200, 222970, 307200]
    assert [pair["epe"] for pair in pairs] == pytest.approx([2.058, 3.913, 1.256, 8.393], abs=5e-4)
    assert score("chairs", "data")["epe"] == pytest.approx(12.878, abs=5e-4)
    kitti = score("kitti2015", "training/flow_occ")
    known = {"valid_pixels": 111664, "epe": 9.028, "fl_all": 74.965, "epe_noc": 8.896, "fl_noc": 74.368}
    assert {name: kitti[name] for name in known} == pytest.approx(known, abs=5e-4)


def tallies(*images, **masks):
    """Each image is a list of (true u, error)."""
    rows = []
    for image in images:
        truth, error = np.array(image, np.float32).T[..., None, :, None] * np.float32([1, 0])
        rows.append(metrics.tally(truth + error, Sample("", None, None, flow=truth, **masks)))
    return np.stack(rows)


def test_pooled_and_per_image_averages_and_both_outlier_rules():
    # A 4 px error on 100 px breaks the 2012 rule alone. Exactly 3 px breaks neither.
    scores = tallies([(10, 4)], [(100, 4), (10, 3), (10, 0), (100, 9), (np.nan, 0)])
    expected = {"epe": 4, "fl_all": 100 * 2 / 5, "out_all": 100 * (1 + 2 / 4) / 2}
    assert metrics.summarize(scores, "kitti2012", "flow") == pytest.approx(expected)
    scores = tallies([(10, 8)], [(10, 0), (10, 0), (10, 0)])
    assert metrics.summarize(scores, "kitti2015", "stereo") == {"epe": 4, "d1_all": 25}
    assert metrics.summarize(scores, "sintel", "flow")["epe"] == 2


def test_regions_and_histogram():
    mask = np.array([[False, True, True, False]])
    scores = tallies([(9.5, 1), (10, 2), (40, 4), (41, 8)], occluded=mask, foreground=mask)
    sintel = {"epe": 3.75, "fl_all": 50, "epe_matched": 4.5, "epe_unmatched": 3, "s0_10": 1, "s10_40": 3, "s40_plus": 8}
    assert metrics.summarize(scores, "sintel", "flow") == sintel
    assert {"fl_bg": 50, "fl_fg": 50, "epe_noc": 4.5}.items() <= metrics.summarize(scores, "kitti2015", "flow").items()
    bins = {entry["speed"]: entry["epe"] for entry in metrics.histogram(scores) if entry["pixels"]}
    assert bins == {"5-10": 1, "10-20": 2, "40-80": 6}


def test_chairs2_is_scored_in_both_directions(iofpl, tmp_path):
    root = download("chairs2", tmp_path)
    put(tmp_path / "a/0000003-flow_01.flo", 3), put(tmp_path / "a/0000003-flow_10.flo", 0)
    put(tmp_path / "b/val/0000003-flow_01.flo", 3)
    result = evaluate(tmp_path / "a", open_dataset("chairs2", root))
    assert result["directions"] == 2 and result["epe"] == pytest.approx(np.hypot(4, 2) / 2)

    sides = ("--predictions", tmp_path / "a", "--predictions", tmp_path / "b")
    table = iofpl("evaluate", "--dataset", "chairs2", "--root", root, *sides, "--histogram", tmp_path / "h.png")
    assert "paper" not in table and (tmp_path / "h.png").exists()
    assert "no prediction for train/0000001" in iofpl(
        "evaluate", "--dataset", "chairs2", "--root", root, "--split", "all", *sides, fails=True
    )


def test_the_papers_figures_stand_only_beside_the_same_pairs(iofpl, tmp_path, monkeypatch):
    for name, pairs in (("chairs2", 1), ("sintel", 6), ("things_subset", 3)):  # The miniatures now count as whole.
        monkeypatch.setitem(paper._PAIRS, name, pairs)
        download(name, tmp_path)
    for name in ("mine", "FlyingThings3D_flow_val"):
        line = "val/image_clean/left/{0:07d}.png val/image_clean/left/{1:07d}.png val/flow/left/into_future/{0:07d}.flo"
        (tmp_path / f"{name}.txt").write_text("\n".join(line.format(n, n + 1) for n in (1, 2, 4)))

    def benchmarks(name, split, directions=2):
        return paper.benchmarks_in(open_dataset(name, tmp_path / name, str(split)), directions)

    assert benchmarks("things_subset", tmp_path / "FlyingThings3D_flow_val.txt") == ["things_subset"]
    assert not benchmarks("things_subset", "val") and not benchmarks("things_subset", tmp_path / "mine.txt")
    assert benchmarks("sintel", "train:final", 1) == ["sintel final"] and not benchmarks("sintel", "fold1of3", 1)
    assert not benchmarks("chairs2", "val", 1) and not benchmarks("chairs2", "train")
    root = tmp_path / "chairs2"
    table = iofpl(
        "evaluate", "--dataset", "chairs2", "--root", root, "--predictions", shutil.copytree(root, tmp_path / "a")
    )
    assert "paper's chairs2 model" in table and "1.168" in table


def test_sintel_passes_are_scored_apart(tmp_path):
    root = download("sintel", tmp_path)
    zero_predictions(root / "training/flow", tmp_path / "out/final")
    shutil.copytree(root / "training/flow", tmp_path / "out/clean")
    passes = evaluate(tmp_path / "out", open_dataset("sintel", root))["passes"]
    assert passes["clean"]["epe"] == 0 and passes["final"]["epe"] == pytest.approx(np.hypot(1.5, 0.75))


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    for task in ("flow", "stereo"):
        write_exported(folder / task, toys.weights(toys.model(task=task, bidirectional=False, cues=NO_CUES)))
    return folder


@pytest.mark.parametrize(
    ("name", "task", "folder"),
    [("kitti2012", "flow", ""), ("kitti2015", "flow", "flow/"), ("kitti2015", "stereo", "disp_0/")],
)
def test_kitti_submissions_have_the_exact_layout(name, task, folder, checkpoints, iofpl, tmp_path):
    root = download(name, tmp_path)
    iofpl("submit", "--dataset", name, "--root", root, "--checkpoint", checkpoints / task, "-o", tmp_path / "s.zip")
    with zipfile.ZipFile(tmp_path / "s.zip") as archive:
        assert archive.namelist() == [f"{folder}000001_10.png", f"{folder}000002_10.png"]
        codes = cv2.imdecode(np.frombuffer(archive.read(f"{folder}000002_10.png"), np.uint8), cv2.IMREAD_UNCHANGED)
    assert codes.dtype == np.uint16 and codes.shape[:2] == (11, 18) and codes.all()


def test_sintel_submission(checkpoints, iofpl, tmp_path):
    root = download("sintel", tmp_path)
    iofpl("submit", "--dataset", "sintel", "--root", root, "--checkpoint", checkpoints / "flow", "-o", tmp_path / "s")
    written = sorted(str(path.relative_to(tmp_path / "s")) for path in (tmp_path / "s").rglob("*.*"))
    assert written == [f"{render}/wall/frame000{n}.flo" for render in ("clean", "final") for n in (1, 2)]


def test_a_checkpoint_carries_its_task(checkpoints, iofpl, tmp_path):
    command = ("evaluate", "--dataset", "kitti2015", "--root", download("kitti2015", tmp_path), "--checkpoint")
    assert "d1_fg" in iofpl(*command, checkpoints / "stereo")
    assert "is a flow model" in iofpl(*command, checkpoints / "flow", "--task", "stereo", fails=True)
    assert "missing.npz does not exist" in iofpl(*command, tmp_path / "missing.npz", fails=True)

    frames = [tmp_path / f"kitti2015/training/image_{side}/000001_10.png" for side in (2, 3)]
    iofpl("predict", *frames, "--checkpoint", checkpoints / "stereo", "-o", tmp_path / "d.pfm")
    disparity, valid = io.read_disparity(tmp_path / "d.pfm")
    assert valid.all() and disparity.min() >= 0


def test_several_datasets_and_checkpoints_give_one_table_and_the_worst_pairs(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(paper._PAIRS, "kitti2015", 2)
    for name in ("sintel", "kitti2015"):
        download(name, tmp_path / "data")
    for seed, file in enumerate(("a.npz", "b_&.npz")):
        iofpl_jax.save(file, toys.model(), toys.weights(toys.model(), seed).variables)
    words = ["evaluate", "--root", "data", "--dataset", "sintel:train", "kitti2015", "--checkpoint", "a.npz", "b_&.npz"]
    printed = iofpl(*words, "--json", "all.json", "--table", "all.tex", "--error-maps", "maps", "--worst", 1)

    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in printed.splitlines())
    table = {row[0]: dict(zip(header, row, strict=True)) for row in rows}
    estimator, kitti = iofpl_jax.load("b_&.npz"), open_dataset("kitti2015", "data")
    scores, final = evaluate(estimator, kitti), evaluate(estimator, open_dataset("sintel", "data", "final"))
    assert table[r"b\_&.npz"]["kitti2015, Fl-all (%)"] == f"{scores['fl_all']:.3f}"
    assert table[r"b\_&.npz"]["sintel:train final, EPE (px)"] == f"{final['epe']:.3f}"
    assert table["the paper's kitti"]["kitti2015, EPE (px)"] == "1.17"
    assert table["the paper's kitti"]["sintel:train final, EPE (px)"] == ""
    assert (
        len(json.loads(Path("all.json").read_bytes())["compared"]) == 3
        and r"b\_\&.npz &" in Path("all.tex").read_text()
    )

    worst = kitti[int(np.argmax([pair["epe"] for pair in scores["per_pair"]]))].frame1
    picture = io.read_image("maps/kitti2015/b__npz/worst1.png")
    assert picture[30, 10, 0] == worst[0, 0, 0] and len([*Path("maps").rglob("*.png")]) == 4
    assert "worst1.png already exists" in iofpl(*words, "--error-maps", "maps", fails=True)
