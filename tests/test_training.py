import dataclasses
import json

import jax
import numpy as np
import optax
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import iofpl_jax
from iofpl_jax import io
from iofpl_jax.data import open_dataset, pipeline
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.training import optimizers, train_and_evaluate, validation
from iofpl_jax.training.config import OptimizerConfig
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.training.objective import training_loss
from iofpl_jax.training.state import create_state
from iofpl_jax.training.step import parallel_step
from iofpl_jax.weights.exported import flat, write_exported
from iofpl_jax.weights.stored import read_weights
from tests import toys
from tests.downloads import download, put


def first_batch(config, size):
    examples = pipeline.example_stream(
        config.data.open_training("flow"), config.data, pipeline.Extras(backward=True), 0
    )
    return next(pipeline.batches(examples, config.data, size))


def step_once(config, batch, devices):
    """With plain gradient descent at rate 1, the change of the parameters is the gradient."""
    state = create_state(toys.weights(config.model), optax.sgd(1.0))
    batch = jax.tree.map(lambda array: array.reshape(devices, -1, *array.shape[1:]), batch)
    return parallel_step(config, sparse=False)(state, batch)


@pytest.mark.parametrize(("devices", "accumulation"), [(4, 1), (2, 2)])
def test_many_devices_and_accumulation_give_one_devices_gradient(devices, accumulation):
    config = toys.run_config(train__freeze_statistics=True, train__accumulation=accumulation)
    batch, before = first_batch(config, 8), toys.weights(config.model).variables
    loss = jax.grad(lambda params: training_loss(params, before["batch_stats"], batch, config=config, sparse=False)[0])
    after, _ = step_once(config, batch, devices)
    toys.assert_same(
        jax.tree.map(np.subtract, before["params"], after.params), jax.jit(loss)(before["params"]), atol=1e-5
    )
    toys.assert_same(after.batch_stats, before["batch_stats"], atol=1e-6)


def test_each_part_of_a_batch_is_clipped_alone():
    config = toys.run_config(train__freeze_statistics=True, train__accumulation=2)
    batch, before = first_batch(config, 4), toys.weights(config.model).variables
    gradient = jax.jit(jax.grad(lambda params, part: training_loss(params, before["batch_stats"], part, config)[0]))
    each = [gradient(before["params"], jax.tree.map(lambda array, i=i: array[i : i + 1], batch)) for i in range(4)]
    norms = [np.linalg.norm(np.concatenate([*map(np.ravel, jax.tree.leaves(one))])) for one in each]
    limit = float(np.median(norms))
    expected = jax.tree.map(lambda *leaves: np.tensordot(np.minimum(1, limit / np.array(norms)) / 4, leaves, 1), *each)
    config = dataclasses.replace(config, optimizer=OptimizerConfig(clip_part_norm=limit))
    after, _ = step_once(config, batch, 2)
    toys.assert_same(jax.tree.map(np.subtract, before["params"], after.params), expected, atol=1e-5)


def test_running_statistics_are_the_mean_over_devices_and_a_non_finite_step_is_skipped():
    config = toys.run_config()
    batch, before = first_batch(config, 4), toys.weights(config.model).variables
    statistics = jax.jit(
        lambda part: training_loss(before["params"], before["batch_stats"], part, config=config, sparse=False)[1][0]
    )
    each = [statistics(jax.tree.map(lambda array, i=i: array[i : i + 1], batch)) for i in range(4)]
    after, _ = step_once(config, batch, 4)
    toys.assert_same(after.batch_stats, jax.tree.map(lambda *leaves: np.mean(leaves, 0), *each), atol=1e-5)
    assert after.skipped == 0

    state = create_state(toys.weights(config.model), optax.sgd(1.0))
    state.params["level1"]["logits"]["bias"][0] = np.nan
    expected = jax.tree.map(np.array, state.variables)
    after, _ = parallel_step(config, sparse=False)(state, jax.tree.map(lambda array: array[:, None], batch))
    toys.assert_same(after.variables, expected)
    assert (after.step, after.skipped, after.skipped_in_a_row) == (1, 1, 1)


def test_the_rate_halves_at_milestones_and_decay_joins_the_gradient():
    config = OptimizerConfig(learning_rate=1.0, weight_decay=0.5, milestones=(2, 3))
    schedule = optimizers.learning_rate_schedule(config, total_steps=50, steps_per_epoch=10)
    assert [schedule(step) for step in (0, 19, 20, 29, 30)] == [1, 1, 0.5, 0.5, 0.25]
    # Adam's first update is minus the sign of its input, here −1 + 0.5 × 4. AdamW would give +1 − 2.
    adam, params = optimizers.optimizer(config, schedule), np.float32([4, 1])
    np.testing.assert_allclose(adam.update(np.float32([-1, -1]), adam.init(params), params)[0], [-1, 1], atol=1e-4)


def test_the_encoder_learns_at_its_own_rate():
    config, params = OptimizerConfig(encoder_rate=0.25), {"encoder": {"kernel": np.ones(1)}, "level0": np.ones(1)}
    adam = optimizers.optimizer(config, lambda _: 1.0)
    expected = {"encoder": {"kernel": np.float32([-0.25])}, "level0": np.float32([-1])}
    toys.assert_same(adam.update(params, adam.init(params), params)[0], expected, atol=1e-4)


def test_a_frozen_encoder_keeps_its_weights_and_statistics(tmp_path):
    start = toys.weights(toys.model())
    write_exported(tmp_path / "start.npz", start)
    keys = {"init_from": str(tmp_path / "start.npz"), "optimizer__encoder_rate": 0.0, "data__validation_split": ""}
    after = flat(train_and_evaluate(toys.run_config(**keys), tmp_path / "run").variables)
    unchanged = {name for name, array in flat(start.variables).items() if (after[name] == array).all()}
    assert unchanged == {name for name in after if "/encoder/" in name}


def test_the_statistics_stand_still_in_the_last_share_of_the_steps(tmp_path):
    keys = {"train__frozen_share": 0.5, "train__checkpoint_every": 1, "train__keep_checkpoints": 4}
    train_and_evaluate(toys.run_config(data__validation_split="", **keys), tmp_path)
    saved = [flat(read_weights(tmp_path / f"checkpoints/{step}").variables) for step in range(1, 5)]
    for name, changes in (("batch_stats/level1/costs_norm/mean", [1, 0, 0]), ("params/level1/logits/bias", [1, 1, 1])):
        assert np.diff([each[name] for each in saved], axis=0).any(1).tolist() == changes


def test_a_run_learns_and_leaves_its_records(iofpl, tmp_path):
    flags = toys.flags(
        train__steps=40,
        train__validate_every=20,
        train__checkpoint_every=10,
        train__profile=True,
        optimizer__learning_rate=0.01,
    )
    log = iofpl("train", "--config", "chairs2", "--workdir", tmp_path, *flags)
    assert "4 × cpu" in log and "Cost volume and convolutions:" in log

    records = read_metrics(tmp_path)
    losses = [record["train/loss"] for record in records]
    assert [record["step"] for record in records] == list(range(1, 41))
    assert np.mean(losses[-9:]) < 0.9 * np.mean(losses[:9])
    assert sorted(path.name for path in (tmp_path / "checkpoints").iterdir()) == ["30", "40"]
    best = min(
        (record for record in records if "validation/epe" in record), key=lambda record: record["validation/epe"]
    )
    scored = iofpl_jax.evaluation.evaluate(
        iofpl_jax.load(tmp_path / "best"), toys.run_config().data.open_validation("flow")[0]
    )
    assert scored["epe"] == pytest.approx(best["validation/epe"])
    assert f"where zero flow has {best['validation/zero_flow_epe']:.3f}" in log

    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("train/loss")] == pytest.approx(losses)
    assert len(board.Images("panel")) == 2 and any((tmp_path / "tensorboard").rglob("*.xplane.pb"))
    assert io.read_image(tmp_path / "loss.png").std() > 0 and io.read_image(tmp_path / "panel.png").std() > 0

    iofpl("export", tmp_path, "-o", tmp_path / "model.npz")
    assert read_weights(tmp_path / "model.npz").config == toys.run_config().model
    toys.assert_same(
        read_weights(tmp_path / "model.npz").variables, read_weights(tmp_path / "checkpoints/40").variables
    )


def test_validating_on_all_devices_equals_scoring_pair_by_pair(tmp_path):
    """With frames of two sizes, and fewer of each than there are devices."""
    weights, dataset = toys.weights(toys.model()), open_dataset("kitti2015", download("kitti2015", tmp_path))
    scores = validation.validate(weights, [dataset], most_pairs=0)
    expected = iofpl_jax.evaluation.evaluate(iofpl_jax.inference.Estimator(weights.config, weights.variables), dataset)
    lengths = [np.nanmean(np.hypot(*dataset[index].flow.T)) for index in range(len(dataset))]
    assert scores.pop("zero_flow_epe") == pytest.approx(np.mean(lengths))
    assert "fl_fg" in scores and scores == pytest.approx({name: expected[name] for name in scores}, rel=1e-4)


def test_the_papers_stages_run_in_a_chain(tmp_path):
    """On miniature downloads whose frames are smaller than the crop, and with one flow file full of NaN."""
    for name in ("chairs2", "things_subset", "sintel", "kitti2012", "kitti2015"):
        download(name, tmp_path / "data")
    put(tmp_path / "data/things_subset/train/flow/left/into_future/0000001.flo", np.nan)

    def stage(name, start, **changes):
        own = iofpl_jax.training.load_config(name).data
        data = {"data__name": own.name, "data__split": own.split, "data__root": str(tmp_path / "data")}
        config = toys.run_config(
            name, init_from=str(tmp_path / start) if start else "", train__steps=2, **data, **changes
        )
        state = train_and_evaluate(config, tmp_path / name)
        assert state.skipped == 0
        if start:  # Two steps of Adam move a parameter by about twice the rate at most.
            toys.assert_same(
                state.params,
                read_weights(tmp_path / start).variables["params"],
                atol=2.1 * config.optimizer.learning_rate,
            )
        return state

    stage("chairs2", None), stage("things", "chairs2"), stage("sintel", "things")
    toys.assert_same(stage("kitti", "things").teacher, read_weights(tmp_path / "things").variables)


def test_a_teacher_of_another_architecture_stays_frozen_through_a_resume(tmp_path):
    teacher = toys.weights(toys.model(bidirectional=False, cues=NO_CUES, radius=1, decoder="hda"), seed=5)
    write_exported(tmp_path / "teacher.npz", teacher)
    options = {"distill__teacher": str(tmp_path / "teacher.npz"), "distill__filters__min_confidence": 0.3}
    options |= {"distill__filters__consistency": False, "distill__filters__erosion_radius": 0}
    toys.assert_same(
        train_and_evaluate(toys.run_config(train__steps=2, **options), tmp_path / "run").teacher, teacher.variables
    )

    (tmp_path / "teacher.npz").unlink()
    state = train_and_evaluate(toys.run_config(**options), tmp_path / "run")
    toys.assert_same(state.teacher, teacher.variables)
    last = read_metrics(tmp_path / "run")[-1]
    assert state.step == 4 and 0 < last["train/kept/all"] <= last["train/kept/photometric"] < 1
    assert last["train/loss"] == pytest.approx(0.9 * last["train/loss/supervised"] + 0.1 * last["train/loss/distilled"])
    assert last["train/loss/distilled"] > 0


def test_labels_made_once_are_read_by_training(iofpl, sample_data, tmp_path):
    dataset = ("--dataset", "kitti2015", "--root", sample_data)
    assert "photometric" in iofpl(
        "pseudo-label", *dataset, "-o", tmp_path / "labels", "--config.distill.filters.min_confidence=0.8"
    )
    flow, kept = io.read_flow(tmp_path / "labels/kitti2015/training/image_2/000010_10.flo")
    manifest = json.loads((tmp_path / "labels/kitti2015/pseudo_labels.json").read_text())
    assert (
        manifest["format_version"] == 1 and manifest["kept"]["all"] == pytest.approx(kept.mean()) and kept.mean() > 0.05
    )
    assert not (np.linalg.norm(flow - open_dataset("kitti2015", sample_data)[0].flow, axis=-1)[kept] > 3).any()
    assert (tmp_path / "labels/kitti2015/preview.png").exists()

    config = toys.run_config(
        data__name="kitti2015", data__root=str(sample_data), distill__labels=str(tmp_path / "labels")
    )
    config = dataclasses.replace(config, train=dataclasses.replace(config.train, steps=3))
    assert train_and_evaluate(config, tmp_path / "run").teacher is None
    assert max(record["train/loss/distilled"] for record in read_metrics(tmp_path / "run")) > 0
