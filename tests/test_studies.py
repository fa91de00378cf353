"""The estimators are right where the answer is known, and the commands run."""

import json
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from iofpl_jax import InputError, io, studies
from iofpl_jax.data import open_dataset
from iofpl_jax.evaluation import paper
from iofpl_jax.evaluation.small_objects import small_fast_pixels
from iofpl_jax.studies import ablation, figures, papers, runs
from iofpl_jax.studies.gradients import correlation, loss_and_gradient
from iofpl_jax.training import train_and_evaluate
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.training.objective import training_loss
from iofpl_jax.weights.exported import write_exported
from tests import toys
from tests.downloads import download


def linear(params, batch):
    """Its gradient is the batch."""
    return optax.tree.vdot(params, batch)


@given(st.integers(0, 2**16), st.sampled_from([0, 1e3, -1e5]))
def test_variance_is_numpys_even_with_a_large_mean(seed, mean):
    gradients = (mean + np.random.default_rng(seed).normal(0, [0.1, 1, 3], (200, 3))).astype(np.float32)
    params = {"one": np.float32(0), "two": np.zeros(2, np.float32)}
    variances = studies.gradient_variance(linear, params, ({"one": g[0], "two": g[1:]} for g in gradients))
    expected = gradients.astype(np.float64).var(0)
    np.testing.assert_allclose([variances["one"], *variances["two"]], expected, rtol=1e-4)
    assert studies.mean_variance(variances) == pytest.approx(expected.mean(), rel=1e-4)


def test_variance_holds_no_batches_or_gradients_back():
    alive, arrays = weakref.WeakValueDictionary(), []

    def batches():
        for index in range(30):
            alive[index] = batch = np.full(3, index, np.float32)
            arrays.append(len(jax.live_arrays()) + len(alive))
            yield batch

    studies.gradient_variance(linear, np.zeros(3, np.float32), batches())
    assert max(arrays[10:]) <= max(arrays[:10])
    with pytest.raises(InputError, match="two batches"):
        studies.gradient_variance(linear, 0.0, [1.0])


@given(st.integers(0, 2**16))
def test_beta_on_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(5, 2, 4, 4))
    curvatures, start = roots @ roots.swapaxes(-1, -2) / 4, rng.normal(size=4)
    found = studies.effective_smoothness(first_quadratic, start, curvatures, SGD, variant=second_quadratic)

    expected, x = [], start
    for first, second in curvatures:
        step = -0.1 * first @ x
        betas = [np.linalg.norm(curvature @ step) / np.linalg.norm(step) for curvature in (first, second)]
        expected.append([*betas, (first @ x) @ (second @ x) / np.linalg.norm(first @ x) / np.linalg.norm(second @ x)])
        x = x + step
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-3, atol=1e-5)


SGD = optax.sgd(0.1)


def first_quadratic(x, curvatures):
    return x @ curvatures[0] @ x / 2


def second_quadratic(x, curvatures):
    return x @ curvatures[1] @ x / 2


def test_correlation_of_faint_and_absent_gradients():
    assert correlation(np.float32([3e-30, 4e-30]), np.float32([-1e20, 0])) == pytest.approx(-0.6)
    assert correlation(np.ones(2), np.zeros(2)) == 0


@pytest.mark.parametrize(("name", "accumulation"), [("chairs2", 1), ("pwc:sample", 2)])
def test_the_partial_gradients_add_up_to_the_whole(name, accumulation):
    config = toys.run_config(name, train__batch_size=4 * accumulation, train__accumulation=accumulation)
    subject, params = studies.Subject(config), toys.weights(config.model).variables["params"]
    (batch,), probes = subject.batches(1), subject.probes()
    own, arriving = studies.partial_gradients(subject.level_losses, params, batch, probes)
    whole = jax.jit(jax.grad(lambda probes: subject.level_losses(params, batch, probes).sum()))(probes)
    toys.assert_same(jax.tree.map(jnp.add, own, arriving), whole, atol=1e-6, rtol=1e-4)
    assert np.abs(arriving[0]).max() > 1e-5 and not np.any(arriving[-1])
    assert own[0].shape[-1] == (2 if name.startswith("pwc") else config.model.offsets)


def test_a_subjects_losses_are_trainings_and_differ_only_in_their_gradient():
    config = toys.run_config(train__freeze_statistics=True)
    subject = studies.Subject(config)
    (batch,), params = subject.batches(1), toys.weights(config.model).variables["params"]
    baseline, stopped = (loss_and_gradient(loss, params, batch) for loss in (subject.baseline, subject.stopped))

    whole = jax.tree.map(lambda array: np.reshape(array, (-1, *array.shape[2:])), batch)
    statistics = jax.device_get(subject._batch_stats)
    on_one_device = jax.value_and_grad(lambda p: training_loss(p, statistics, whole, config=config, sparse=False)[0])
    toys.assert_same(stopped, jax.jit(on_one_device)(params), atol=1e-5)
    assert baseline[0] == pytest.approx(stopped[0])
    toys.assert_same(baseline[1]["level1"], stopped[1]["level1"], atol=1e-5)
    assert optax.tree.norm(optax.tree.sub(baseline[1]["level0"], stopped[1]["level0"]), "inf") > 1e-4


def test_the_studies_follow_the_baselines_training_and_start_from_checkpoints(iofpl, tmp_path):
    sizes = ("--steps", 4, "--points", 2, "--batches", 2)
    iofpl("study", "variance", "smoothness", "ncc", "--config", "chairs2", "--workdir", tmp_path, *sizes, *toys.flags())
    results = {name: json.loads((tmp_path / f"{name}.json").read_text()) for name in ("variance", "smoothness", "ncc")}
    for name, result in results.items():
        assert [point["step"] for point in result["points"]] == [0, 2] and result["devices"] == 4
        assert io.read_image(tmp_path / f"{name}.png").std() > 0
    baseline, stopped = (results["variance"]["points"][1][name]["modules"] for name in ("baseline", "stopped"))
    assert baseline["level1"] == pytest.approx(stopped["level1"], rel=1e-3) and baseline["level0"] != stopped["level0"]
    assert min(results["smoothness"]["points"][1]["baseline"]) > 0
    assert 0 < np.abs(results["ncc"]["points"][1]["ncc"]).max() <= 1

    train_and_evaluate(toys.run_config("chairs2:no-stop"), tmp_path / "run")
    trained = [line["train/loss"] for line in read_metrics(tmp_path / "run")]
    assert results["ncc"]["loss"]["baseline"] == pytest.approx(trained[:2], rel=1e-4)

    iofpl("study", "variance", "--checkpoint", tmp_path / "run", "--workdir", tmp_path, "--batches", 2, "--overwrite")
    later = json.loads((tmp_path / "variance.json").read_text())
    assert later["config"]["data"] == results["variance"]["config"]["data"] and len(later["points"]) == 1
    assert later["points"][0] != results["variance"]["points"][0]


def test_gradient_noise_is_that_of_the_examples_own_gradients():
    rng = np.random.default_rng(0)
    weights, inputs = np.float32(rng.normal(size=3)), np.float32(rng.normal(1, 1, (11, 3)))
    gradients = 2 * (inputs @ weights)[:, None] * inputs
    found = studies.gradient_noise(lambda w, x: (x @ w) ** 2, weights, np.split(inputs, [4, 5]))
    np.testing.assert_allclose(found.variance, gradients.var(0, ddof=1), rtol=1e-5)
    products = gradients @ gradients.T  # Between two different examples, they estimate ‖G‖² without bias.
    assert float(found.scale) == pytest.approx(
        float(found.variance.sum()) / products[~np.eye(11, dtype=bool)].mean(), rel=1e-4
    )


@toys.SLOW
def test_seeds_give_intervals_and_are_kept(iofpl, tmp_path, monkeypatch):
    words = [
        "study",
        "levels",
        "noise",
        "--config",
        "chairs2:zoo",
        "--workdir",
        tmp_path,
        "--points",
        1,
        "--batches",
        2,
    ]
    words += ["--seeds", 2, *toys.flags(model__radius=1)]
    log = iofpl(*words)
    (first,), (second,) = (json.loads((tmp_path / f"seed{seed}/levels.json").read_text())["points"] for seed in (0, 1))
    ratios = [point["stopped"]["level 1"] / point["baseline"]["level 1"] for point in (first, second)]
    table = (tmp_path / "study.md").read_text()
    assert table in log and ratios[0] != ratios[1] and (tmp_path / "noise.pdf").read_bytes().startswith(b"%PDF")
    assert re.search(rf"loss of level 1, with stopping / baseline +\| {np.prod(ratios) ** 0.5:.2f} \(", table)
    assert "| 1.00 (1.00 to 1.00)" in table  # Nothing lies before the coarsest level.
    monkeypatch.setattr(runs, "Subject", None)
    assert table in iofpl(*words)


def test_an_ablation_resumes_and_tabulates(iofpl, tmp_path):
    rows = ("ablate", "chairs2/f*", "--workdir", tmp_path, *toys.flags(train__validate_every=2))
    iofpl(*rows, "--seeds", 1)
    log = iofpl(*rows, "--seeds", 2)
    assert log.count("Finished at step") == 1

    seeds = json.loads((tmp_path / "ablation.json").read_text())["rows"]["chairs2/full"]["runs"]
    errors = [run["scores"]["synthetic val"]["epe"] for run in seeds]
    assert errors[0] != errors[1] and errors == pytest.approx([run["validation_epe"][-1] for run in seeds])
    table = (tmp_path / "ablation.md").read_text()
    assert f"{sum(errors) / 2:.3f} ± {abs(errors[0] - errors[1]) / 2**0.5:.3f}" in table and "1.168" not in table
    assert table in log and seeds[0]["steps"] == [2, 4] and io.read_image(tmp_path / "convergence.png").std() > 0
    assert "learning_rate: 0.0004 -> 1.0" in iofpl(*rows, "--config.optimizer.learning_rate=1", fails=True)
    assert table in iofpl(*rows, "--seeds", 2, "--config.data.threads=0")


def test_an_ablation_gives_the_papers_figure_only_for_the_papers_pairs(tmp_path, monkeypatch):
    monkeypatch.setitem(paper._PAIRS, "chairs2", 1)
    chairs, chairs2 = ({f"{name} val": open_dataset(name, download(name, tmp_path))} for name in ("chairs", "chairs2"))
    (row,) = ablation._choose_rows("ablation", ["chairs2/zoo"]).values()
    assert papers.figures_for(row, chairs) == {}
    assert papers.figures_for(row, chairs | chairs2) == {"chairs2 val": {"epe": "1.439", "fl_all": "7.17"}}


def test_an_ablation_sweeps_any_key(iofpl, tmp_path):
    rates = ("optimizer.learning_rate=0", "optimizer.learning_rate=1e-3")
    printed = iofpl("ablate", *rates, "--config", "chairs2", "--workdir", tmp_path, "--seeds", 1, *toys.flags())
    configs = [json.loads((tmp_path / row / "seed0" / "config.json").read_bytes()) for row in rates]
    assert [config["optimizer"]["learning_rate"] for config in configs] == [0, 1e-3]
    assert "synthetic val, Fl-all (%)" in printed
    assert r"optimizer.learning\_rate=0 & 1 & " in (tmp_path / "ablation.tex").read_text()


def test_a_study_compares_any_two_variants(iofpl, tmp_path):
    """The gradient is linear in the stopped share, so the coarse level's NCC is the same at any share below one."""
    variants = ("model.stop_gradient=0.25", "model.stop_gradient=0.75")
    words = ("study", "variance", "ncc", "--config", "chairs2", "--workdir", tmp_path, "--points", 1, "--batches", 2)
    printed = iofpl(*words, *toys.flags(), "--compare", *variants)
    variance, ncc = (json.loads((tmp_path / f"{name}.json").read_bytes()) for name in ("variance", "ncc"))
    assert variance["compared"] == [*variants] and f"variance, {variants[1]} / {variants[0]}" in printed
    first, second = (variance["points"][0][name]["modules"] for name in ("baseline", "stopped"))
    assert first["level1"] == pytest.approx(second["level1"], rel=1e-3) and first["level0"] != second["level0"]
    np.testing.assert_allclose(ncc["points"][0]["second_ncc"], ncc["points"][0]["ncc"], atol=1e-4)
    assert np.abs(ncc["points"][0]["ncc"]).min() > 0
    assert "already exists" in iofpl(*words, *toys.flags(), fails=True)


def test_a_seed_that_diverges_is_counted_and_the_rest_go_on(iofpl, tmp_path):
    for seed, bias in enumerate((np.inf, 0)):
        weights = toys.weights(toys.run_config().model)
        weights.variables["params"]["level0"]["logits"]["bias"][0] = bias
        write_exported(tmp_path / f"full{seed}.npz", weights)
    flags = toys.flags(init_from=tmp_path / "{row}{seed}.npz", train__max_skipped_in_a_row=2)
    assert "1, and 1 diverged" in iofpl("ablate", "chairs2/full", "--workdir", tmp_path, "--seeds", 2, *flags)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("ablate", "chairs2/ful"), "Did you mean 'chairs2/full'"),
        (("ablate", "stop", "stpo", "--config", "quickstart:baseline"), "Did you mean 'stop'"),
        (("ablate", "stop", "--config", "quickstart", "--score", "sintel"), "--root"),
        (("ablate", "kitti/*", *toys.flags()), "--config.init_from"),
        (("ablate", "stop", "sad", "--config", "quickstart"), "come to the same config"),
        (("ablate", "model.radius=2"), "--config quickstart"),
        (("ablate", "model.radios=2", "--config", "quickstart"), "Did you mean 'model.radius'"),
        (("study", "ncc", "--config", "hd3_study", "--compare", "stop", "sample"), "nothing to compare"),
        (("study", "ncc", "--config", "hd3_study", "--compare", "stop", "r5"), "other parameters"),
        (("study", "ncc", "--config", "hd3_study", "--compare", "stop", "seed=3"), "only the model and the loss"),
        (("study", "ncc"), "--config"),
        (("study", "ncc", "--checkpoint", "nowhere"), "does not exist"),
        (("study", "variance", "--config", "quickstart", "--batches", 1), "at least 2"),
    ],
)
def test_mistakes_show_before_any_training(words, message, iofpl, tmp_path):
    assert message in iofpl(*words, "--workdir", tmp_path, fails=True) and not any(tmp_path.iterdir())


def test_small_fast_objects_are_neither_large_nor_slow():
    flow = np.full((96, 160, 2), 20, np.float32)
    flow[:, 101:] = 0
    flow[20:32, 20:32], flow[60:72, 20:32], flow[90:, :8] = 30, 22, np.nan
    expected = np.zeros((96, 160), bool)
    expected[20:32, 20:32] = True
    np.testing.assert_array_equal(small_fast_pixels(flow), expected)


def test_the_bars_of_one_point_show_the_range_of_the_seeds():
    axes, results = Figure().subplots(), [{"points": [{"step": 0}]}] * 3
    figures._curve(axes, results, np.array([[1.0], [2], [6]]))
    assert axes.patches[0].get_height() == 3
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][:, 1], (1, 6))
