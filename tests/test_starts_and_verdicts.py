"""A run starts from what was meant, and what it says of itself is true."""

import dataclasses
import shutil
from pathlib import Path

import huggingface_hub
import jax
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax import InputError, io, losses, training
from iofpl_jax.adaptation import Verdict, adapt, selection
from iofpl_jax.data import open_dataset
from iofpl_jax.footage.iterables import clip_of
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.io import tables
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.training import objective
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.weights.exported import write_exported
from tests import downloads, toys
from tests.test_adaptation import QUICK, folder_of, pan
from tests.test_predict import shifted

STORED = Path(__file__).parent / "stored/0.3.0"


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exported("toy.npz", toys.weights(toys.model()))


def write_clip(pairs):
    for number in range(pairs + 1):
        io.write_image(f"{number}.png", shifted(number, 32, 48))
    for suffix in ("flo", "png"):
        io.write_flow(f"truth.{suffix}", np.full((32, 48, 2), (3, 2)))
    Path("pairs.txt").write_text("".join(f"{n}.png {n + 1}.png truth.flo\n" for n in range(pairs)))


def test_the_papers_config_starts_from_imagenet_or_says_how(monkeypatch):
    def offline(*_):
        raise OSError("offline")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    with pytest.raises(InputError, match=r"dla34\.in1k/resolve/main/model\.safetensors.*--config\.init_encoder_from=$"):
        initial_weights(typed(training.load_config("chairs2")))


def test_a_run_that_was_cut_off_is_not_taken_for_finished(iofpl, tmp_path):
    shutil.copytree(STORED / "run", "run")
    downloads.download("kitti2015", tmp_path)
    for keys in ({"init_from": "run"}, {"distill__teacher": "run"}):
        with pytest.raises(InputError, match=r"stopped at step 2 of 4.*run/checkpoints/2"):
            initial_weights(toys.run_config(**keys))
    for command in ("submit", "pseudo-label"):
        words = "--dataset", "kitti2015", "--root", ".", "--checkpoint", "run", "-o", "out"
        assert "stopped at step 2 of 4" in iofpl(command, *words, fails=True)
    assert initial_weights(toys.run_config(model__radius=1, init_from="run/checkpoints/2"))


def test_labels_that_keep_nothing_are_refused(iofpl):
    write_clip(1)
    message = iofpl("pseudo-label", "--dataset=list", "--root=pairs.txt", "--checkpoint=toy.npz", "-o=out", fails=True)
    assert "keep 0.0%" in message and not Path("out/list/pseudo_labels.json").exists()


def test_adapting_never_leaves_a_worse_model(tmp_path, monkeypatch):
    monkeypatch.setattr("iofpl_jax.adaptation.run.judge", lambda *_: Verdict(0.1, 0.2, 1, Path()))
    assert adapt(folder_of(pan(4), tmp_path / "frames"), "out.npz", "toy.npz", overrides=QUICK).worse
    toys.assert_same(iofpl_jax.load("out.npz").variables, iofpl_jax.load("toy.npz").variables)


def test_adapting_looks_at_all_of_a_long_clip():
    learned, held_back = selection.select(clip_of(np.zeros((3202, 32, 32), np.uint8), Pairing()), 5, None)
    assert [pair.name for pair in (*learned, *held_back)] == ["0", "800", "1600", "2400", "3200"]


def test_held_back_pairs_of_a_clip_share_no_frame_with_the_rest():
    write_clip(20)
    rest, fold = (open_dataset("list", "pairs.txt", f"{word}1of5") for word in ("rest", "fold"))
    frames = [{pair.files[role] for pair in pairs for role in ("frame1", "frame2")} for pairs in (rest, fold)]
    assert (len(rest), len(fold)) == (15, 4) and not frames[0] & frames[1]


def test_a_run_does_not_go_on_with_other_held_back_pairs(iofpl):
    write_clip(10)
    keys = {"data__name": "list", "data__root": "pairs.txt", "data__split": "rest1of5", "train__steps": 1}
    command = "train", "--config", "chairs2", "--config.data.validation_split=fold1of5", *toys.flags(**keys)
    iofpl(*command)
    Path("pairs.txt").write_text(Path("pairs.txt").read_text().partition("\n")[2])
    assert "other validation pairs" in iofpl(*command, "--config.train.steps=2", fails=True)


def test_fine_tuning_a_stereo_model_needs_no_flags():
    write_exported("one_way.npz", toys.weights(toys.model(task="stereo", bidirectional=False, cues=NO_CUES)))
    for start in ("stereo", "one_way.npz"):
        config = typed(training.load_config("finetune", {"init_from": start}))
        assert len(open_dataset("synthetic", task=config.model.task, scenes=config.data.synthetic))


def test_each_pair_of_a_mixture_has_its_own_kind_of_loss():
    write_clip(1)
    Path("pairs.txt").write_text("0.png 1.png truth.png")
    config = toys.run_config(data__name="list,synthetic", data__root="pairs.txt,", data__weights=(1, 1))
    batch, weights = next(training.batches(config)), toys.weights(config.model)
    batch = batch._replace(backward=None, backward_valid=None)
    params, statistics = weights.variables["params"], weights.variables["batch_stats"]
    estimates, _ = jax.jit(objective.estimate, static_argnums=3)(params, statistics, batch, config)
    found, _ = objective.loss_by_level(estimates, batch, config=config, sparse=True)
    sparse, dense = (losses.per_level(config.model, estimates, *batch[2:4], sparse=each) for each in (True, False))
    is_listed = (batch.flow.std((1, 2)) < 1e-3).all(-1)
    assert is_listed.sum() == 2 and not np.allclose(sparse, dense)
    np.testing.assert_allclose(found, np.where(is_listed, sparse, dense), rtol=1e-5)


def test_the_papers_last_stages_get_no_advice_to_hold_pairs_back(iofpl, tmp_path):
    downloads.download("sintel", tmp_path)
    flags = toys.flags(data__name="sintel", data__root=".", init_from="toy.npz", train__steps=1)
    assert "hold back" not in iofpl("train", "--config", "sintel", *flags)


def test_export_writes_only_what_is_a_model_and_what_its_name_says(iofpl):
    write_exported("other.npz", toys.weights(toys.model(), seed=1))
    assert "too little in common" in iofpl("export", "toy.npz", "other.npz", "-o", "mean.npz", fails=True)
    assert "Use .npz or .onnx" in iofpl("export", "toy.npz", "-o", "m.safetensors", fails=True)


def test_names_stay_text_in_plots_and_tables(iofpl):
    write_clip(1)
    for folder in ("$x_$", "_mine"):
        io.write_flow(f"{folder}/truth.flo", np.zeros((32, 48, 2)))
    command = "evaluate", "--dataset=list", "--root=pairs.txt", "--predictions=$x_$", "--predictions=_mine"
    iofpl(*command, "--histogram", "h.svg")
    assert all(name in Path("h.svg").read_text() for name in ("x_", "_mine"))
    assert "Choose from: png" in iofpl(*command, "--histogram", "h.pgf", fails=True)
    assert tables.as_markdown([["a|b*c", "_x_ small_fast"]]).startswith(r"| a\|b\*c | \_x\_ small_fast |")


def test_a_run_may_lie_in_a_folder_of_any_name():
    config = toys.run_config(data__validation_split="", train__steps=1)
    for name in ("back\\slash", "100% [a] {b} #c? d|e é"):
        for steps in (1, 2):
            longer = dataclasses.replace(config, train=dataclasses.replace(config.train, steps=steps))
            state = training.train_and_evaluate(longer, name)
        toys.assert_same(iofpl_jax.load(name).variables, state.variables)
    assert len([path for path in Path().iterdir() if path.is_dir()]) == 2
