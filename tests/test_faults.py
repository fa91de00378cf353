"""A run loses nothing to a signal, a crash, a full disk, damage or a mistake."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from iofpl_jax.training import guards, loop, train_and_evaluate, validation
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.weights.exported import write_exported
from iofpl_jax.weights.stored import read_weights
from tests import toys
from tests.downloads import download


def command(workdir, **changes):
    return ["train", "--config", "chairs2", "--workdir", str(workdir), *toys.flags(**changes)]


def checksums(checkpoint):
    return json.loads((checkpoint / "metadata/metadata").read_text())["checksums"]


def untimed(workdir):
    return [line | {"train/pairs_per_second": 0} for line in read_metrics(workdir)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    train_and_evaluate(toys.run_config(), workdir)
    return workdir


@pytest.fixture
def moved(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


def test_signals_and_kills_end_as_an_uninterrupted_run(iofpl, tmp_path):
    options = {"train__steps": 60, "train__checkpoint_every": 7, "train__log_every": 2}
    iofpl(*command(tmp_path / "calm", **options))
    for number, step, status in ((signal.SIGTERM, 3, 143), (signal.SIGKILL, 14, -9), (signal.SIGINT, 25, 130)):
        arguments = [sys.executable, "-m", "iofpl_jax", *command(tmp_path / "rough", **options)]
        arguments += ["--config.data.workers=1"] * (number == signal.SIGTERM)
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
            while 2 * len(read_metrics(tmp_path / "rough")) < step and process.poll() is None:
                time.sleep(0.005)
            os.killpg(process.pid, number)  # As a terminal or a scheduler does: to the loader's workers too.
            log = process.communicate()[1]
        assert process.returncode == status and "Traceback" not in log, log
        assert ("Saved step" in log) == (number != signal.SIGKILL)
    iofpl(*command(tmp_path / "rough", **options))
    assert checksums(tmp_path / "rough/checkpoints/60") == checksums(tmp_path / "calm/checkpoints/60")
    assert untimed(tmp_path / "rough") == untimed(tmp_path / "calm")
    board = EventAccumulator(str(tmp_path / "rough/tensorboard")).Reload()
    assert [event.step for event in board.Scalars("train/loss")] == list(range(2, 61, 2))


def test_resume_on_another_number_of_devices(moved, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    run = subprocess.run(
        [sys.executable, "-m", "iofpl_jax", *command(moved, train__steps=5)], capture_output=True, text=True
    )
    assert "1 × cpu" in run.stderr and "Resuming from step 4" in run.stderr and (moved / "checkpoints/5").is_dir()


@pytest.mark.parametrize("damage", ["truncate", "flip", "metadata"])
def test_a_damaged_newest_checkpoint_costs_only_itself(damage, moved, finished, iofpl):
    victim = max(
        (path for path in (moved / "checkpoints/4/weights").rglob("d/*")), key=lambda path: path.stat().st_size
    )
    content = victim.read_bytes()
    if damage == "metadata":
        (moved / "checkpoints/4/metadata/metadata").write_text("{")
    else:
        for path in (moved / "checkpoints/4/weights").rglob("d/*"):
            content = path.read_bytes()
            path.write_bytes(content[:10] if damage == "truncate" else bytes(byte ^ 1 for byte in content))
    log = iofpl(*command(moved))
    assert "is damaged" in log and "Resuming from step 2" in log and (moved / "checkpoints/4.damaged").is_dir()
    assert checksums(moved / "checkpoints/4") == checksums(finished / "checkpoints/4")


@pytest.mark.parametrize("failures", [1, 1000])
def test_a_read_error_is_not_taken_for_damage(failures, moved, iofpl, monkeypatch):
    restore, calls = ocp.StandardCheckpointHandler.restore, itertools.count()

    def unsteady(*arguments, **options):
        if next(calls) < failures:
            raise OSError(errno.EIO, "Input/output error")
        return restore(*arguments, **options)

    monkeypatch.setattr(ocp.StandardCheckpointHandler, "restore", unsteady)
    log = iofpl(*command(moved), fails=failures > 1)
    assert ("Input/output error" if failures > 1 else "Resuming from step 4") in log
    assert sorted(path.name for path in (moved / "checkpoints").iterdir()) == ["2", "4"]


def test_a_deleted_checkpoint_takes_no_room_in_a_bin_and_spares_a_linked_backup(moved, iofpl, monkeypatch):
    os.link(moved / "checkpoints/2/metadata/metadata", moved.parent / "backup")
    content, remove = (moved.parent / "backup").read_bytes(), shutil.rmtree

    def to_bin(path, **options):
        return (
            path.rename(moved.parent / "bin")
            if path == moved / "checkpoints/deleted" and path.exists()
            else remove(path, **options)
        )

    monkeypatch.setattr(shutil, "rmtree", to_bin)
    iofpl(*command(moved, train__steps=6))
    assert sum(path.stat().st_size for path in (moved.parent / "bin").rglob("*") if path.is_file()) == len(content)
    assert (moved.parent / "backup").read_bytes() == content


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [({"train__batch_size": 24}, "--config.train.accumulation=2"), ({}, "--config.model.remat=True")],
)
def test_running_out_of_memory_gives_one_remedy(changes, remedy, iofpl, tmp_path, monkeypatch):
    """XLA's allocator really fails here, on an array larger than any address space."""
    monkeypatch.setattr(
        loop, "parallel_step", lambda *_, **__: lambda *_: jax.numpy.ones((2**30, 2**20)).block_until_ready()
    )
    assert remedy in iofpl(*command(tmp_path, **changes), fails=True)


def test_a_bucket_is_refused(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "gs://bucket/run" in iofpl(*command("gs://bucket/run"), fails=True) and not any(tmp_path.iterdir())


def test_a_full_disk_keeps_the_last_checkpoint(moved, finished, iofpl, monkeypatch):
    async def full(*_arguments, **_options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(ocp.JsonCheckpointHandler, "async_save", full)
        assert "No space left" in iofpl(*command(moved, train__steps=6), fails=True)
    toys.assert_same(read_weights(moved).variables, read_weights(finished).variables)
    assert "Resuming from step 4" in iofpl(*command(moved, train__steps=6))


def test_a_kill_during_validation_loses_neither_steps_nor_logs(iofpl, finished, tmp_path, monkeypatch):
    def killed(*_arguments):
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(validation, "validate", killed)
        iofpl(*command(tmp_path))
    with (tmp_path / "metrics.jsonl").open("a") as log:
        log.write('{"step": 4, "train/lo')
    assert "Resuming from step 4" in iofpl(*command(tmp_path))
    assert "validation EPE" not in iofpl(*command(tmp_path))
    assert untimed(tmp_path) == untimed(finished) and (tmp_path / "best/4").is_dir()


def test_a_kill_during_a_deletion_leaves_nothing_behind(moved, iofpl):
    shutil.copytree(moved / "checkpoints/2", moved / "checkpoints/deleted")
    iofpl(*command(moved, train__steps=6))
    assert sorted(path.name for path in (moved / "checkpoints").iterdir()) == ["4", "6"]


def test_a_logging_failure_does_not_end_the_run(moved, iofpl):
    (moved / "metrics.jsonl").unlink()
    (moved / "metrics.jsonl").mkdir()
    assert iofpl(*command(moved, train__steps=6)).count("Logging failed") == 1
    assert (moved / "checkpoints/6").is_dir()


def test_many_non_finite_steps_stop_the_run(iofpl, tmp_path):
    weights = toys.weights(toys.run_config().model)
    weights.variables["params"]["level0"]["logits"]["bias"][0] = np.inf
    write_exported(tmp_path / "broken.npz", weights)
    message = iofpl(
        *command(tmp_path / "run", init_from=tmp_path / "broken.npz", train__max_skipped_in_a_row=3), fails=True
    )
    assert "last 3 steps" in message and "learning_rate" in message


def test_a_busy_work_directory_and_a_changed_model_are_refused(moved, iofpl):
    with guards.locked(moved):
        assert "Another run" in iofpl(*command(moved), fails=True)
    assert "model.radius: 2 -> 3" in iofpl(*command(moved, model__radius=3), fails=True)
    assert "train.batch_size: 4 -> 8" in iofpl(*command(moved, train__batch_size=8), fails=True)
    assert "past this config's 3" in iofpl(*command(moved, train__steps=3), fails=True)
    chairs = {"data__name": "chairs", "data__root": download("chairs", moved.parent)}
    assert "data.name: 'synthetic' -> 'chairs'" in iofpl(*command(moved, **chairs), fails=True)


def test_a_newer_format_is_refused_not_discarded(moved, iofpl):
    path = moved / "checkpoints/4/metadata/metadata"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    assert "format version 99" in iofpl(*command(moved), fails=True) and path.exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train__stepz": 3}, "Did you mean 'train.steps'"),
        ({"train__steps": "many"}, "train.steps cannot be 'many'"),
        ({"train__steps": -1}, "train.steps must lie between"),
        ({"model__encoder": "vg"}, "Did you mean 'vgg'"),
        ({"data__augment__crop": (30, 48)}, "multiples of 8"),
        ({"data__augment__scale": (2, 1)}, "smaller first"),
        ({"train__batch_size": 6}, "multiple of 4"),
        ({"data__name": "sintel"}, "data.root"),
        ({"init_from": "nowhere"}, "nowhere does not exist"),
        ({"distill__labels": "nowhere"}, "iofpl pseudo-label"),
    ],
)
def test_mistakes_are_reported_before_any_compilation(changes, message, iofpl, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "jit", None)
    monkeypatch.setattr(jax, "pmap", None)
    assert message in iofpl(*command(tmp_path, **changes), fails=True)
