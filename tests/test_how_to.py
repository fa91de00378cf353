"""The how-to pages run as they are written, on public names alone, with a smaller model."""

import dataclasses
import importlib
import re
import shlex
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax import InputError, io, losses, models, own, training
from iofpl_jax.training import outcome
from iofpl_jax.training.logs import RunLog, read_metrics
from tests import toys

PAGES = Path(__file__).parents[1] / "docs/how-to"
SMALLER = toys.RUN | {"model.radius": 1, "model.finest_stride": 4, "train.steps": 2}
FRAMES = np.random.default_rng(0).random((2, 3, 16, 24, 3), np.float32)


def block(page, language="python", number=0):
    return re.findall(f"```{language}\n(.*?)```", (PAGES / f"{page}.md").read_text(), re.DOTALL)[number]


@pytest.fixture(autouse=True)
def smaller(monkeypatch, tmp_path):
    load_config = training.load_config

    def load_smaller(source, overrides=None):
        return load_config(source, (overrides or {}) | (SMALLER if str(source).startswith("hd3_study") else {}))

    monkeypatch.setattr(training, "load_config", load_smaller)
    monkeypatch.setattr(own, "_registered", {})
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", ["own-study", "own-part", "own-loop", "own-level", "stopped-share"])
def test_a_page_is_short_and_uses_public_names_alone(page):
    used = re.findall(r"(?<![\w.\"])(iofpl_jax|losses|models|ops|own|studies|training)\.(\w+)", block(page))
    packages = {name: importlib.import_module(f"iofpl_jax.{name}".removesuffix(".iofpl_jax")) for name, _ in used}
    assert used and [name for package, name in used if name not in packages[package].__all__] == []
    assert len(block(page).splitlines()) <= 40


def test_own_level(iofpl, monkeypatch):
    exec(block("own-level"), names := {})
    assert "logits" in models.factory.shapes(training.model_config(names["get_config"]()))["params"]["level0"]
    Path("twice.py").write_text(block("own-level", number=1))
    commands = block("own-level", "sh").replace("sharper", "twice")
    for name, frames in zip("ab", FRAMES, strict=True):
        io.write_image(f"{name}.png", frames[0])
    train, study, predict = (shlex.split(line, comments=True)[1:] for line in commands.splitlines())
    iofpl(*train)
    before = iofpl_jax.load("runs/twice").variables["params"]["level1"]["first_logits"]["kernel"]
    assert "Resuming from step 2" in iofpl(*train, "--config.train.steps=3")
    assert (iofpl_jax.load("runs/twice").variables["params"]["level1"]["first_logits"]["kernel"] != before).any()
    assert "NCC at level 0" in iofpl(*study, "--batches", 2)
    monkeypatch.setattr(own, "_registered", {})  # As in a new process.
    assert "--parts FILE" in iofpl(*predict[:-2], fails=True)
    iofpl(*predict)
    assert io.read_flow("flow.flo")[1].all()


def test_stopped_share():
    exec(block("stopped-share").replace("(0.0, 0.25, 0.5, 0.75, 1.0)", "(0.5, 1.0)"), names := {})
    assert np.isfinite(names["errors"]).all() and len({*names["errors"]}) == 2
    assert io.read_image("stopped-share.png").std() > 0


def test_own_study(capsys):
    assert len(block("own-study").splitlines()) < 30
    exec(block("own-study"), {})
    found = {name: float(value) for name, value in re.findall(r"stopping (.*): (.*)", capsys.readouterr().out)}
    assert len(found) == 6 and all(value > 0 for value in found.values())
    assert found["False, level1"] == found["True, level1"] and found["False, level0"] != found["True, level0"]


def test_own_loop():
    exec(block("own-loop"), names := {})
    assert names["state"].step == 2 and names["state"].skipped == 0
    toys.assert_same(names["estimator"].variables, names["state"].variables)


def test_own_part(iofpl, monkeypatch):
    Path("mine.py").write_text(block("own-part"))
    for name, frames in zip("ab", FRAMES, strict=True):
        io.write_image(f"{name}.png", frames[0])
    train, study, predict = (shlex.split(line, comments=True)[1:] for line in block("own-part", "sh").splitlines())
    iofpl(*train)
    assert "Resuming from step 2" in iofpl(*train, "--config.train.steps=4")
    assert [np.isfinite(line["train/loss"]) for line in read_metrics(Path("runs/mine"))] == [True] * 4
    iofpl(*study, "--points", 1, "--batches", 2)

    monkeypatch.setattr(own, "_registered", {})  # As in a new process.
    assert "--parts FILE" in iofpl(*predict[:-2], fails=True)
    iofpl(*predict)
    iofpl("export", "runs/mine", "-o", "mine.npz")
    monkeypatch.setattr(own, "_registered", {})
    with pytest.raises(InputError, match=r"mine.npz: Unknown value for model.encoder: 'plain'.*parts=FILE"):
        iofpl_jax.load("mine.npz")
    assert "Conv_0" in iofpl_jax.load("mine.npz", parts="mine.py").variables["params"]["encoder"]


def test_a_name_means_its_latest_definition():
    flows = []
    for gain in (0.0, 1.0):
        own.cost("scaled")(lambda first, second, flow, radius, gain=gain: gain * jnp.repeat(first[..., :1], 9, -1))
        config = toys.model(levels=1, radius=1, cost="scaled")
        flows.append(iofpl_jax.inference.Estimator(config, toys.weights(config).variables).flow(*FRAMES))
    assert np.abs(flows[0] - flows[1]).max() > 1e-3


def test_an_own_loss_takes_the_place_of_the_levels():
    own.loss("distance")(lambda estimate, truth: jnp.abs(estimate.flow - truth).sum(-1))
    flow, config = jnp.zeros((3, 4, 6, 2)), toys.model(levels=1, bidirectional=False, cues=models.config.NO_CUES)
    estimates, truth = [models.Estimate(flow, flow, jnp.zeros((3, 4, 6, 25)))], np.full((3, 16, 24, 2), 2.0, np.float32)
    found = losses.per_level(config, estimates, truth, np.ones((3, 16, 24)), losses.LossConfig(name="distance"))
    np.testing.assert_allclose(found, [[1, 1, 1]], rtol=1e-6)


def test_own_parts_of_the_wrong_shape_are_named():
    own.cost("flat")(lambda first, second, flow, radius: first)
    own.encoder("one map")(lambda name: lambda frames, train: frames[:, ::4, ::4])
    for changes, message in (({"cost": "flat"}, "one for each offset"), ({"encoder": "one map"}, r"strides \[8, 4\]")):
        with pytest.raises(InputError, match=message):
            models.factory.shapes(toys.model(**changes))
    with pytest.raises(InputError, match="a name of its own"):
        own.encoder("vgg")


@pytest.mark.parametrize(("backward", "rows"), [(True, 6), (False, 3)])
def test_every_level_has_the_same_batch_and_one_loss_for_each_pair(backward, rows):
    config, truth = toys.model(), np.zeros((3, 16, 24, 2), np.float32)

    def run(variables):
        estimates = models.build(config).apply(variables, *FRAMES, backward=backward)
        return estimates, losses.per_level(config, estimates, truth, truth[..., 0] == 0)

    estimates, found = jax.eval_shape(run, toys.weights(config).variables)
    assert {len(array) for array in jax.tree.leaves(estimates)} == {rows} and found.shape == (2, 3)
    with pytest.raises(InputError, match=r"truth \(pairs, 16, 24, 2\)"):
        losses.per_level(config, estimates, truth[:, :8], truth[:, :8, :, 0] == 0)


def test_mistakes_are_named_where_they_enter():
    config = toys.model()
    variables = toys.weights(config).variables
    apply, broken = models.build(config).apply, jax.tree.map(lambda array: np.nan * array, variables)
    for mistake, message in (
        (lambda: apply(variables, *FRAMES[:, :, :14]), "multiples of 8"),
        (lambda: apply(variables, *FRAMES[:, 0]), r"\(pairs, H, W, 3\)"),
        (lambda: apply(variables, *np.uint8(FRAMES)), "Divide by 255"),
        (lambda: iofpl_jax.load().flow(*255 * FRAMES), "Divide by 255"),
        (lambda: iofpl_jax.load().flow(*jnp.asarray(255 * FRAMES)), "Divide by 255"),
        (lambda: models.build(training.default_config()), "model_config"),
        (lambda: models.ModelConfig(decoder_width=-3), "decoder_width must lie between"),
        (lambda: models.ModelConfig(encoder="vg"), "Did you mean 'vgg'"),
        (lambda: losses.LossConfig(dense_fraction=2.0), "dense_fraction"),
        (lambda: iofpl_jax.save("a.npz", config, variables["params"]), "all the variables"),
        (lambda: iofpl_jax.save("a.npz", toys.model(radius=1), variables), "does not fit"),
        (lambda: iofpl_jax.save("a.npz", config, broken), "NaN"),
        (lambda: iofpl_jax.load(parts="missing.py"), "missing.py is not a file"),
    ):
        with pytest.raises(InputError, match=message):
            mistake()
    assert not Path("a.npz").exists()


def test_fine_tuning(iofpl):
    """From truth that is wrong in the training pairs alone, so that the model must get worse."""
    config = toys.model()
    iofpl_jax.save("start.npz", config, toys.weights(config).variables)
    rng = np.random.default_rng(0)
    for index in range(5):
        for name in "ab":
            io.write_image(f"{index}{name}.png", rng.random((32, 48, 3)))
        own_flow = iofpl_jax.load("start.npz")("0a.png", "0b.png").flow
        io.write_flow(f"{index}.flo", own_flow + (5 if index else 0.001))
    Path("pairs.txt").write_text("".join(f"{index}a.png {index}b.png {index}.flo\n" for index in range(5)))

    train, predict, export = (shlex.split(line, comments=True)[1:] for line in block("fine-tuning", "sh").splitlines())
    keys = {"init_from": "start.npz", "data.augment.crop": "32,48", "data.synthetic.size": "32,48", "train.steps": 2}
    printed = iofpl(*train, *(f"--config.{key}={value}" for key, value in keys.items()))
    assert "Compiling the step" in printed and re.search(r"got WORSE.*best holds step 0", printed)
    first, last = read_metrics(Path("runs/mine"))
    assert (first["step"], last["step"]) == (0, 2) and first["validation/epe"] == pytest.approx(0.0014, abs=1e-3)
    toys.assert_same(iofpl_jax.load("runs/mine/best").variables, toys.weights(config).variables)

    shutil.copy("0a.png", "a.png"), shutil.copy("0b.png", "b.png")
    iofpl(*predict), iofpl(*export)
    assert iofpl_jax.load("mine.npz").config == config


@pytest.mark.parametrize("name", ["default", "fast", "iofpl"])
def test_fine_tuning_takes_the_architecture_from_its_start(name):
    run = training.load_config("finetune", {"init_from": name, "model.stop_gradient": False})
    found, start = training.model_config(run), iofpl_jax.load(name).config
    assert found == dataclasses.replace(start, levels=found.levels, stop_gradient=False)
    with pytest.raises(InputError, match=r"set --config\.init_from"):
        training.model_config(training.load_config("finetune", {"init_from": ""}))


@pytest.mark.parametrize(("end", "word"), [(1.0, "got better"), (2.0, "no better and no worse"), (None, "WORSE")])
def test_a_run_from_weights_ends_with_a_verdict(end, word, caplog, tmp_path):
    for step in (0, 0, 7):  # The second is a restart before any checkpoint, which must not repeat the record.
        RunLog(tmp_path, step).scalars(step, {"validation/epe": (end or np.nan) if step else 2.0})
    with caplog.at_level("INFO", "iofpl_jax"):
        outcome.report_change(tmp_path)
    assert word in caplog.text and [line["step"] for line in read_metrics(tmp_path)] == [0, 7]
