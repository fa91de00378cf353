"""Compiled programs are kept on disk, safely; and a clip's work is shared."""

import itertools
import operator
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax import models
from iofpl_jax.inference import executables, prediction, streams
from iofpl_jax.inference.scaling import read_pairs
from iofpl_jax.io import cache
from iofpl_jax.models.config import NO_CUES
from tests import toys
from tests.test_flow_function import SMALL_MODEL, toy

CLIP = list(np.random.default_rng(0).integers(0, 256, (8, 13, 18, 3), np.uint8))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "iofpl_jax/programs"


def compilations():
    """How many it takes to get a working program."""
    count = itertools.count()

    def compile_as(_):
        next(count)
        return jax.jit(lambda x: 2 * x + 1).lower(np.float32(0)).compile()

    assert executables.stored("a test", compile_as)(np.float32(3)) == 7
    return next(count)


def test_a_new_process_neither_traces_nor_compiles_nor_changes_jaxs_settings(folder, tmp_path, monkeypatch):
    script = """
import sys, jax, numpy as np, iofpl_jax
before = dict(jax.config.values)
if sys.argv[1].endswith("cached"):
    from iofpl_jax import models
    models.build = None
np.save(sys.argv[1], iofpl_jax.load()(*np.random.default_rng(0).random((2, 40, 50))).backward)
unfinished = iofpl_jax.load().stream(np.random.default_rng(0).random((5, 40, 50)))  # Must end without a word.
next(unfinished)
assert before.items() <= jax.config.values.items()
"""
    # In the second process JAX's own cache is warm. What it supplies could not be stored again, and still run.
    for variable, value in {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "XLA_FLAGS": ""}.items():
        monkeypatch.setenv(variable, value)
    for name in ("cold", "cold", "cached"):
        for path in folder.glob("*") if name == "cold" else ():
            path.unlink()
        run = subprocess.run([sys.executable, "-c", script, tmp_path / name], capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")
    np.testing.assert_array_equal(np.load(tmp_path / "cold.npy"), np.load(tmp_path / "cached.npy"))


@pytest.mark.parametrize("damage", [lambda old: old[:100], lambda old: old[:-9] + b"x" + old[-8:], lambda old: b""])
def test_a_damaged_entry_is_replaced(damage, folder):
    assert [compilations(), compilations()] == [1, 0]
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_other_code_and_other_processors_do_not_share_entries(folder, monkeypatch):
    compilations()
    monkeypatch.setattr(executables, "_machine", lambda: "another processor")
    assert [compilations(), compilations()] == [1, 0]
    monkeypatch.setattr(executables, "_CODE", "what was imported before an edit")
    assert [compilations(), compilations()] == [1, 1]


def test_a_cache_that_cannot_be_written_or_is_off_costs_only_time(folder, monkeypatch):
    folder.parent.write_text("Not a folder, which stops even the superuser.")
    assert [compilations(), compilations()] == [1, 1]
    folder.parent.unlink()
    monkeypatch.setenv("IOFPL_CACHE", "0")
    assert compilations() == 1 and not folder.parent.exists()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(cache._path(key), (age, age))
    (folder.parent / "weights.npz").write_bytes(bytes(5000))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]
    assert (folder.parent / "weights.npz").exists()


def test_a_reader_beside_writers_sees_whole_entries(folder):
    script = (
        "import sys; from iofpl_jax.io import cache\nfor _ in range(60): cache.write('a', sys.argv[1].encode() * 10**6)"
    )
    cache.write("a", b"0" * 10**6)
    writers = [subprocess.Popen([sys.executable, "-c", script, mark]) for mark in "12"]
    while any(writer.poll() is None for writer in writers):
        assert cache.read("a") in (b"0" * 10**6, b"1" * 10**6, b"2" * 10**6)
    assert [writer.returncode for writer in writers] == [0, 0] and len([*folder.iterdir()]) == 1


def counted(monkeypatch, name):
    calls, program = [], getattr(prediction, name)
    monkeypatch.setattr(prediction, name, lambda *arguments: calls.append(name) or program(*arguments))
    return calls


@pytest.mark.parametrize(("batch", "encodings"), [(1, 8), (3, 4)])
def test_a_clip_gives_each_pairs_result_and_encodes_each_frame_once(batch, encodings, monkeypatch):
    estimator = toy(**SMALL_MODEL)
    fields = operator.attrgetter("flow", "confidence", "backward")
    expected = [fields(estimator(*pair)) for pair in itertools.pairwise(CLIP)]
    monkeypatch.setattr(streams, "batch_size", lambda _: batch)
    calls, pairs = counted(monkeypatch, "_encode"), read_pairs(itertools.pairwise(CLIP), None)
    for result, alone in zip(streams.results(estimator.config, estimator.variables, pairs), expected, strict=True):
        toys.assert_same(fields(result), alone, atol=1e-4)
    assert len(calls) == encodings


def test_unrelated_pairs_of_changing_sizes_keep_their_order(monkeypatch):
    estimator, pairs = toy(**SMALL_MODEL), [CLIP[:2], CLIP[2:4], CLIP[4:6], CLIP[6:], [x[:11] for x in CLIP[:2]]]
    expected = [estimator(*pair).flow for pair in pairs]
    monkeypatch.setattr(streams, "batch_size", lambda _: 3)
    results = streams.results(estimator.config, estimator.variables, read_pairs(pairs, None))
    toys.assert_same([result.flow for result in results], expected, atol=1e-4)


def test_the_pairs_before_a_bad_frame_are_delivered(monkeypatch):
    estimator, frames, delivered = toy(**SMALL_MODEL), [*CLIP[:6], CLIP[6][:5]], []
    monkeypatch.setattr(streams, "batch_size", lambda _: 3)
    pairs = read_pairs(itertools.pairwise(frames), None)
    with pytest.raises(iofpl_jax.InputError, match="size"):
        delivered.extend(streams.results(estimator.config, estimator.variables, pairs))
    assert len(delivered) == 5


def test_weights_in_half_precision_give_nearly_the_same_flow():
    estimator, frame = iofpl_jax.load(), np.random.default_rng(0).random((24, 25))
    halved = type(estimator)(estimator.config, jax.tree.map(np.float16, estimator.variables))
    toys.assert_same(*(model(frame[:, 1:], frame[:, :-1]).flow for model in (estimator, halved)), atol=0.05)


@pytest.mark.parametrize(("changes", "descents"), [(SMALL_MODEL, 1), ({"bidirectional": False, "cues": NO_CUES}, 2)])
def test_the_backward_flow_reuses_what_ran(changes, descents, monkeypatch):
    estimator = toy(**changes)
    expected = estimator(CLIP[1], CLIP[0]).flow
    encodings, coarse = counted(monkeypatch, "_encode"), counted(monkeypatch, "_coarse_levels")
    np.testing.assert_allclose(estimator(CLIP[0], CLIP[1]).backward, expected, atol=1e-4)
    assert (len(encodings), len(coarse)) == (2, descents)


def test_kept_results_do_not_keep_the_devices_memory():
    estimator = toy(**SMALL_MODEL)
    first = estimator(CLIP[0], CLIP[1])
    arrays = len(jax.live_arrays())
    later = [estimator(CLIP[1], CLIP[0]) for _ in range(5)]
    assert len(jax.live_arrays()) <= arrays
    np.testing.assert_array_equal(first.backward, later[0].flow)


def test_the_shipped_models_fused_stages_equal_the_whole_network():
    estimator, frames = iofpl_jax.load(), np.float32(np.random.default_rng(0).random((2, 1, 64, 64, 3)))
    config = prediction.encode(estimator.config, estimator.variables, frames[0]).config
    estimates = models.build(config).apply(estimator.variables, *frames, backward=False)
    flow, confidence = prediction._prediction(config, estimates[-1])
    result = estimator(*frames[:, 0])
    toys.assert_same((result.flow, result.confidence), (flow[0], confidence[0]), atol=2e-3)


_WITHOUT_LINUX = """
import os, sys
for name in ("sched_getaffinity", "posix_fadvise", "posix_fallocate", "memfd_create", "O_TMPFILE", "getxattr"):
    vars(os).pop(name, None)

def hide(event, arguments):
    if event == "open" and str(arguments[0]).startswith(("/proc/", "/sys/")):
        raise FileNotFoundError(2, "No such file or directory", arguments[0])

sys.addaudithook(hide)
from iofpl_jax import cli, io
io.write_image("a.png", [[0.1, 0.9] * 16] * 32)
sys.exit(cli.main(["predict", "a.png", "a.png", "--checkpoint", "fast"]))
"""


def test_predicting_needs_nothing_that_only_linux_has(tmp_path):
    subprocess.run([sys.executable, "-c", _WITHOUT_LINUX], cwd=tmp_path, check=True)
    assert (tmp_path / "flow.flo").is_file()
