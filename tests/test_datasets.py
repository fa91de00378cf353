import dataclasses
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

from iofpl_jax import InputError, io
from iofpl_jax.data import open_dataset
from iofpl_jax.data.layouts import LAYOUTS
from tests.downloads import download, put

COUNTS = {
    "chairs": {"train": 3, "val": 1, "all": 4, "train:fold1of3": 1},
    "chairs2": {"train": 2, "val": 1, "all": 3},
    "things_subset": {"train": 3, "val:right": 3, "all": 12},
    "things": {"train": 8, "train:clean": 4, "val:final:right": 2, "all": 24},
    "sintel": {"all": 12, "final": 6, "train:clean": 6, "test": 4, "test:final": 2},
    "kitti2012": {"train": 2, "all": 2, "test": 2},
    "kitti2015": {"train": 2, "all": 2, "test": 2},
    "middlebury": {"all": 1},
    "hd1k": {"all": 4},
    "spring": {"train": 4, "train:left": 2, "test": 4},
}


def names(dataset):
    return [sample.name for sample in dataset]


def test_every_layout_is_covered():
    assert {*COUNTS, "list"} == set(LAYOUTS)


@pytest.mark.parametrize("name", COUNTS)
def test_each_pair_gets_its_own_files(name, tmp_path):
    root = download(name, tmp_path)
    for split, count in COUNTS[name].items():
        dataset = open_dataset(name, root, split)
        assert len(dataset) == count and dataset.labelled == ("test" not in split)
        assert dataset.has_backward == (name in ("chairs2", "things", "things_subset", "spring") and dataset.labelled)
        assert dataset.sparse == (name in ("kitti2012", "kitti2015", "hd1k"))
        for sample in dataset:
            n = int(sample.frame1[0, 0, 0]) % 100
            assert sample.frame2[0, 0, 0] == sample.frame1[0, 0, 0] + 1
            if dataset.labelled:
                assert sample.flow.shape[:2] == sample.frame1.shape[:2] and sample.flow[1, 1].tolist() == [n, -n / 2]
                assert np.isnan(sample.flow[-1]).all() == dataset.sparse
            if dataset.has_backward:
                assert sample.backward[1, 1, 0] == n + 1
            if dataset.labelled and name in ("chairs2", "sintel", "kitti2012", "kitti2015"):
                assert sample.occluded[:2, 0].tolist() == [True, False]


@pytest.mark.parametrize(("name", "count"), [("things_subset", 5), ("things", 12), ("kitti2012", 2), ("kitti2015", 2)])
def test_stereo_pairs_have_positive_disparity(name, count, tmp_path):
    dataset = open_dataset(name, download(name, tmp_path), "train", task="stereo")
    assert len(dataset) == count
    for sample in dataset:
        n = int(sample.frame1[0, 0, 0])
        assert sample.frame2[0, 0, 0] == n + 100 and sample.flow[1, 1].tolist() == [-n, 0]


def test_the_wrong_disparity_sign_is_named(tmp_path):
    root = download("things_subset", tmp_path)
    put(root / "train/disparity/left/0000001.pfm", 5)
    with pytest.raises(InputError, match=r"0000001.pfm holds positive disparity.*negative"):
        open_dataset("things_subset", root, "train", task="stereo")[0]


def test_the_root_may_be_the_parent_or_a_step_too_deep(tmp_path):
    root = download("sintel", tmp_path / "données 数据", "MPI-Sintel-complete")
    expected = names(open_dataset("sintel", root))
    assert names(open_dataset("sintel", root.parent)) == names(open_dataset("sintel", root / "training")) == expected
    with pytest.raises(InputError, match=r"training/image_2/\*_10.png"):
        open_dataset("kitti2015", root)
    with pytest.raises(InputError, match="does not exist"):
        open_dataset("sintel", tmp_path / "nowhere")
    with pytest.raises(InputError, match="Did you mean 'final'"):
        open_dataset("sintel", root, "finall")


def test_stray_files_and_upper_case_extensions_change_nothing(tmp_path):
    root = download("sintel", tmp_path)
    expected = names(open_dataset("sintel", root))
    for folder in ("training/flow", "training/flow/alley_1", "training/clean/alley_1"):
        for name in (".DS_Store", "._frame_0001.flo", "._frame_0001.png", "Thumbs.db"):
            (root / folder / name).write_bytes(b"junk")
    for path in [*root.glob("training/*/cave_2/frame*")]:
        path.rename(path.with_suffix(path.suffix.upper()))
    assert names(open_dataset("sintel", root)) == expected


def test_sintel_folds_keep_scenes_whole(tmp_path):
    root = download("sintel", tmp_path)

    def scenes(split):
        return {name.split("/")[2] for name in names(open_dataset("sintel", root, split))}

    assert [scenes(f"final:fold{k}of3") for k in (1, 2, 3)] == [{"alley_1"}, {"cave_2"}, {"market_5"}]
    assert scenes("rest2of3") == {"alley_1", "market_5"}


def test_chairs_without_its_split_file(tmp_path):
    root = download("chairs", tmp_path)
    (root / "FlyingChairs_train_val.txt").unlink()
    assert len(open_dataset("chairs", root, "all")) == 4
    with pytest.raises(InputError, match=r"FlyingChairs_train_val.txt.*'all'"):
        open_dataset("chairs", root, "train")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(("gap", "slash", "newline"), [(" ", "/", "\n"), ("\t", "\\", "\r\n\r\n"), ("   ", "/", " \r")])
def test_list_and_split_files_as_people_save_them(encoding, gap, slash, newline, tmp_path):
    root = download("chairs", tmp_path, "größe")
    (root / "FlyingChairs_train_val.txt").write_bytes(newline.join("1211").encode(encoding))
    assert names(open_dataset("chairs", root, "val")) == ["data/00002_img1"]

    rows = [gap.join(f"größe/data/0000{n}_{name}" for name in ("img1.ppm", "img2.ppm", "flow.flo")) for n in (3, 1)]
    (tmp_path / "pairs.txt").write_bytes(newline.join(rows).replace("/", slash).encode(encoding))
    for arguments in ((tmp_path / "pairs.txt",), (tmp_path, "pairs.txt")):
        assert [sample.flow[0, 0, 0] for sample in open_dataset("list", *arguments)] == [3, 1]


def test_a_bad_list_names_its_line(tmp_path):
    (tmp_path / "pairs.txt").write_text("a.png b.png\n\nmy frame.png other frame.png truth.flo\n")
    with pytest.raises(InputError, match=r"pairs.txt, line 3.*Separate them"):
        open_dataset("list", tmp_path / "pairs.txt")


def test_hd3_lists_gain_the_backward_flow(iofpl, tmp_path):
    root = download("things_subset", tmp_path, "FlyingThings3D_subset")
    files = ("image_clean/left/0000004.png", "image_clean/left/0000005.png", "flow/left/into_future/0000004.flo")
    (tmp_path / "test.txt").write_text(" ".join(f"FlyingThings3D_subset/val/{name}" for name in files))
    iofpl("data", "prepare", "--dataset", "things_subset", "--root", root, "-o", tmp_path / "tfds")
    for folder in (tmp_path, root, tmp_path / "tfds"):
        (sample,) = open_dataset("things_subset", folder, tmp_path / "test.txt")
        assert (sample.flow[0, 0, 0], sample.backward[0, 0, 0]) == (4, 5)


def test_real_chairs2_flows_agree_with_each_other(sample_data):
    (sample,) = open_dataset("chairs2", sample_data, "all")
    assert sample.occluded.shape == sample.backward_occluded.shape == (50, 50)
    assert np.abs(np.median(sample.flow + sample.backward, axis=(0, 1))).max() < 0.2 * np.abs(sample.flow).max()


def test_data_check_reports_counts_damage_and_nan(iofpl, tmp_path):
    root = download("chairs", tmp_path)
    report = iofpl("data", "check", "--dataset", "chairs", "--root", root)
    assert "train: 3 pairs, officially 22,232" in report and "u: mean +2.50 px, 100.0% positive" in report

    (root / "data/00001_img2.ppm").unlink()
    (root / "data/00002_flow.flo").write_bytes((root / "data/00002_flow.flo").read_bytes()[:-1])
    put(root / "data/00003_flow.flo", np.nan)
    put(root / "data/00004_img2.ppm", 1, size=(5, 5))
    put(root / "data/00005_img1.ppm", 1), put(root / "data/00005_img2.ppm", 1)
    report = iofpl("data", "check", "--dataset", "chairs", "--root", root, fails=True)
    assert "00005_img1.ppm has no ground truth" in report
    for finding in ("00001_img2.ppm: No such", "00002_flow.flo is truncated", "masked: 1\n  data/00003", "is 5×5"):
        assert finding in report


@pytest.mark.parametrize("name", COUNTS)
def test_data_check_passes_a_whole_download(name, iofpl, tmp_path):
    assert "Missing, damaged or wrong: 0" in iofpl(
        "data", "check", "--dataset", name, "--root", download(name, tmp_path)
    )


def test_data_show_draws_samples(iofpl, sample_data, tmp_path):
    iofpl("data", "show", "--dataset", "chairs", "--root", sample_data, "--count", 2, "-o", tmp_path / "samples.png")
    picture = io.read_image(tmp_path / "samples.png")
    assert picture.shape[0] > 2 * 384 and picture.shape[1] > 4 * 512


@pytest.mark.parametrize(
    ("name", "task", "splits"),
    [
        ("chairs2", "flow", ["train", "val"]),
        ("sintel", "flow", ["final:fold2of3", "test"]),
        ("kitti2015", "stereo", ["all"]),
    ],
)
def test_prepared_data_gives_the_same_samples(name, task, splits, iofpl, tmp_path):
    root = download(name, tmp_path)
    raw = {split: list(open_dataset(name, root, split, task=task)) for split in splits}
    iofpl("data", "prepare", "--dataset", name, "--root", root, "--task", task, "-o", tmp_path / "tfds")
    shutil.rmtree(root)
    for split, expected in raw.items():
        prepared = pickle.loads(pickle.dumps(open_dataset(name, tmp_path / "tfds", split, task=task)))
        np.testing.assert_equal([*map(dataclasses.asdict, prepared)], [*map(dataclasses.asdict, expected)])


def test_builders_work_from_tfds_without_tensorflow(tmp_path):
    script = f"""
import sys
import tensorflow_datasets as tfds
import iofpl_jax.datasets.builders
root = dict(root="{download("kitti2015", tmp_path)}")
source = tfds.data_source("iofpl_kitti2015/flow", split="train", data_dir="{tmp_path}/tfds", builder_kwargs=root)
assert len(source) == 2 and source[1]["flow"][1, 1].tolist() == [2, -1] and not source[1]["has_backward"]
assert "tensorflow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
