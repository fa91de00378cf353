"""Adapting to footage without ground truth."""

import json

import cv2
import jax
import numpy as np
import pytest
import skimage.data
from PIL import Image

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.adaptation import adapt, labels, verdict
from iofpl_jax.adaptation.selection import TrainingPair, select
from iofpl_jax.data import open_dataset
from iofpl_jax.data.synthetic import SceneConfig
from iofpl_jax.footage.opening import open_clip
from iofpl_jax.inference import Result
from iofpl_jax.losses import FilterConfig
from iofpl_jax.weights.exported import write_exported
from tests import toys

PHOTO = skimage.data.astronaut()
UNFILTERED = {f"distill.filters.{name}": False for name in ("consistency", "confidence")}
QUICK = UNFILTERED | {"train.steps": 2, "train.batch_size": 4, "data.augment.crop": (32, 48), "optimizer.name": "adam"}


def pan(count, size=(40, 56)):
    """Frames whose content moves 2 px to the left."""
    return [PHOTO[100 : 100 + size[0], 150 + 2 * i :][:, : size[1]] for i in range(count)]


def folder_of(frames, folder):
    for number, frame in enumerate(frames):
        io.write_image(folder / f"frame{number}.png", frame)
    return folder


def constant(u, v=0.0):
    return lambda first, _second: Result(np.full((*first.shape[:2], 2), (u, v), np.float32), None, "flow", None)


def test_each_kind_of_footage_gives_the_same_pairs(tmp_path):
    frames = pan(11)
    folder = folder_of(frames, tmp_path / "frames")
    Image.fromarray(frames[0]).save(tmp_path / "a.tif", save_all=True, append_images=map(Image.fromarray, frames[1:]))
    lines = (f"frames/frame{i}.png frames/frame{i + 1}.png never_read.flo\n" for i in range(10))
    (tmp_path / "pairs.txt").write_text("".join(lines))
    for source in (folder, tmp_path / "a.tif", tmp_path / "pairs.txt"):
        learned, held_back = select(open_clip([source]), 4, None)
        assert (len(learned), len(held_back)) == (3, 1)
        for pair, position in zip(learned + held_back, (0, 3, 6, 9), strict=True):
            np.testing.assert_array_equal(pair[1:], frames[position : position + 2])


def test_a_single_pair_holds_back_a_strip(tmp_path):
    frames = pan(2, (40, 64))
    (learned,), (held_back,) = select(open_clip([folder_of(frames, tmp_path)]), None, None)
    assert held_back.first.shape == (40, 16, 3)
    np.testing.assert_array_equal(np.hstack([learned.second, held_back.second]), frames[1])


def test_large_frames_give_one_window_of_both(tmp_path):
    large = cv2.resize(PHOTO, (1300, 900))
    clip = open_clip([folder_of([large] * 3, tmp_path)])
    (pair,), _ = select(clip, None, None)
    assert 400_000 < pair.first[..., 0].size < 500_000
    np.testing.assert_array_equal(pair.first, pair.second)
    assert select(clip, None, 130)[0][0].first.shape == (90, 130, 3)


def test_labels_beat_their_teacher_on_particles():
    teacher, errors, backward_errors = iofpl_jax.load(), [], []
    for sample in open_dataset("synthetic", scenes=SceneConfig((64, 96), validation_pairs=6, fluids=1)):
        (flow, keep), (backward, kept) = labels.label(
            teacher, TrainingPair("", sample.frame1, sample.frame2), FilterConfig(photometric=False)
        )
        plain = teacher(sample.frame1, sample.frame2).flow
        errors.append(np.linalg.norm(np.stack([flow, plain]) - sample.flow, axis=-1)[:, keep])
        backward_errors.extend(np.linalg.norm(backward - sample.backward, axis=-1)[kept])
    merged, plain = np.hstack(errors).mean(1)
    assert merged < 0.95 * plain and np.mean(backward_errors) < 1.5 * merged


def test_the_verdict_follows_the_true_error(tmp_path):
    first, second = pan(2)
    pairs, picture = [TrainingPair("pan", first, np.uint8(0.7 * second + 20))], tmp_path / "picture.png"
    scores = [np.nanmean(verdict.mismatch(pairs[0], constant(u)(first, second).flow)) for u in (-2, -1.9, -1.5, 0)]
    assert scores == sorted(scores) and scores[0] < 0.1 * scores[-1]
    assert "is better" in str(verdict.judge(constant(-1.8), constant(-2), pairs, picture))
    assert "no better" in str(verdict.judge(constant(-2), constant(-2), pairs, picture))
    worse = verdict.judge(constant(-2), constant(-2, 0.3), pairs, picture)
    assert worse.worse and "WORSE" in str(worse)


@pytest.fixture
def start(tmp_path):
    write_exported(tmp_path / "start.npz", toys.weights(toys.model()))
    return tmp_path / "start.npz"


def test_the_command_adapts_resumes_and_guards_its_folder(iofpl, start, tmp_path):
    footage, output, workdir = folder_of(pan(4), tmp_path / "a"), tmp_path / "new.npz", tmp_path / "new_adaptation"
    words = ["-o", output, "--checkpoint", start, *(f"--config.{key}={value}" for key, value in QUICK.items())]
    assert "on 1 held-back pair:" in iofpl("adapt", footage, *words)
    assert len((workdir / "pairs.txt").read_text().splitlines()) == 2
    assert io.read_image(workdir / "before_after.png").shape[1] > 1000
    first, before = iofpl_jax.load(output), iofpl_jax.load(start)
    assert first.config == before.config
    toys.assert_same(first.variables["batch_stats"], before.variables["batch_stats"])
    assert np.abs(first(*pan(2)).flow - before(*pan(2)).flow).max() > 1e-4
    reflected = jax.tree.map(lambda halfway, old: 2 * halfway - old, first.variables, before.variables)
    toys.assert_same(reflected, iofpl_jax.load(workdir / "training").variables, atol=1e-6)

    done, lost = workdir / "pairs/0000_forward.flo", workdir / "pairs/0001_backward.flo"
    written = done.stat().st_mtime_ns
    lost.unlink(), output.unlink()
    assert "Resuming from step 2" in iofpl("adapt", footage, *words)
    assert lost.exists() and done.stat().st_mtime_ns == written
    toys.assert_same(iofpl_jax.load(output).variables, first.variables)

    assert "other footage" in iofpl("adapt", folder_of(pan(5)[1:], tmp_path / "b"), *words, fails=True)
    assert "other than an adaptation" in iofpl("adapt", footage, *words, "--workdir", footage, fails=True)
    manifest = workdir / "adaptation.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    assert "format version 2" in iofpl("adapt", footage, *words, fails=True)


def test_bad_requests_are_named(start, tmp_path):
    footage, output = folder_of(pan(3), tmp_path / "a"), tmp_path / "new.npz"
    never_sure = {"distill.filters.min_confidence": 1.0}
    for message, arguments, keywords in (
        ("must end in .npz", (footage, tmp_path / "new.mp4"), {}),
        ("overwrite", (footage, start, start), {}),
        ("does not exist", (tmp_path / "none.mp4", output), {}),
        ("32 a side", (footage, output), {"max_side": 20}),
        ("at least 1", (footage, output), {"pairs": 0}),
        ("comma", (footage, tmp_path / "a,b.npz"), {}),
        ("almost no flow", (footage, output, start), {"overrides": never_sure}),
        ("almost no flow", (footage, output, start), {"overrides": never_sure, "max_side": 50}),
    ):
        with pytest.raises(InputError, match=message):
            adapt(*arguments, **keywords)
    assert not output.exists()


def test_training_without_ground_truth_points_to_adapting(iofpl, tmp_path):
    (folder_of(pan(2), tmp_path) / "pairs.txt").write_text("frame0.png frame1.png\n")
    for split in ("train", "all"):
        flags = toys.flags(data__name="list", data__root=tmp_path / "pairs.txt", data__split=split)
        assert "iofpl adapt" in iofpl("train", "--config=chairs2", f"--workdir={tmp_path}/run", *flags, fails=True)
