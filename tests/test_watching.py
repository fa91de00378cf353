"""What a run shows of itself: monitored datasets, callbacks, its schedule and its provenance."""

import errno
import json
import math
from pathlib import Path

import jax
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax.data import open_dataset
from iofpl_jax.evaluation import evaluate
from iofpl_jax.training import checkpoints, train_and_evaluate
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.training.plan import make_plan
from iofpl_jax.weights.stored import read_weights
from tests import toys
from tests.downloads import download


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    folder, calls = tmp_path_factory.mktemp("watched"), []
    download("sintel", folder)
    config = toys.run_config(
        data__monitor="sintel:clean", data__monitor_root=str(folder), data__validation_split="", train__validate_every=2
    )
    train_and_evaluate(config, folder / "run", callbacks=[lambda *arguments: calls.append(arguments)])
    return folder, calls


def test_a_monitored_dataset_is_scored_and_never_chooses_the_best(watched):
    folder, _ = watched
    scores = {line["step"]: line.get("monitor/sintel:clean/epe") for line in read_metrics(folder / "run")}
    expected = evaluate(iofpl_jax.load(folder / "run"), open_dataset("sintel", folder, "train:clean"))["epe"]
    assert scores[4] == pytest.approx(expected, rel=1e-4) and scores[2] and not scores[3]
    assert not (folder / "run" / "best").exists()


def test_callbacks_get_each_logged_step_and_a_state_that_they_may_keep(watched):
    folder, calls = watched
    lines = read_metrics(folder / "run")
    assert [(step, metrics["train/loss"]) for step, metrics, _ in calls] == [
        (a["step"], a["train/loss"]) for a in lines
    ]
    assert [state.step for _, _, state in calls] == [1, 2, 3, 4]
    toys.assert_same(calls[1][2].variables, read_weights(folder / "run" / "checkpoints" / "2").variables)


def test_a_run_records_what_made_it(watched):
    (record,) = map(json.loads, (watched[0] / "run" / "provenance.jsonl").read_text().splitlines())
    assert record["versions"]["jax"] == jax.__version__ and record["devices"] == {"cpu": 4} and record["command"]
    if (Path(__file__).parents[1] / ".git").exists():
        assert len(record["commit"].removesuffix("-dirty")) == 40


@pytest.mark.parametrize(
    ("changes", "rates"),
    [
        ({"optimizer__schedule": "constant"}, {0: 1, 99: 1}),
        ({"optimizer__schedule": "cosine"}, {0: 1, 25: (1 + math.cos(math.pi / 4)) / 2, 100: 0}),
        ({"optimizer__schedule": "one_cycle"}, {0: 1 / 25, 30: 1, 100: 0}),
        ({}, {34: 1, 35: 1 / 2, 50: 1 / 4, 65: 1 / 8, 80: 1 / 16}),  # The epochs 70, 100, 130 and 160 of 200.
        ({"optimizer__scale_milestones": False}, {99: 1}),
    ],
)
def test_schedules(changes, rates):
    schedule = make_plan(toys.run_config(train__steps=100, optimizer__learning_rate=1.0, **changes)).schedule
    np.testing.assert_allclose([schedule(step) for step in rates], [*rates.values()], atol=1e-5)


def test_a_folder_that_cannot_rename_is_refused_before_the_first_step(tmp_path, monkeypatch):
    def as_a_flat_bucket(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(Path, "rename", as_a_flat_bucket)
    monkeypatch.setattr(checkpoints, "resume", None)
    with pytest.raises(iofpl_jax.InputError, match="--rename-dir-limit"):
        train_and_evaluate(toys.run_config(), tmp_path)
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == []
