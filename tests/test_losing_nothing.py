"""No input is overwritten, no old result is spoiled, and nothing is left behind."""

import contextlib
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from iofpl_jax import io
from iofpl_jax.cli import main
from iofpl_jax.io.video import video_writer
from iofpl_jax.weights.shipped import SHIPPED
from tests import videos
from tests.test_predict import shifted

# Each command, and the input that its output then names.
COMMANDS = [
    ("predict {v.mp4} --output={}", "v.mp4"),
    ("predict {a.png} {b.png} --output={}", "b.png"),
    ("predict {a.png} {b.png} --checkpoint={weights.npy} --output={}", "weights.npy"),
    ("convert {truth.flo} --output={}", "truth.flo"),
    ("export {model.npz} --half --output={}", "model.npz"),
    ("adapt {v.mp4} --checkpoint={model.npz} --output={}", "model.npz"),
    ("import-hd3 {model.npz} --output={}", "model.npz"),
    ("evaluate --dataset list --root={pairs.txt} --json={}", "pairs.txt"),
    ("evaluate --dataset list --root={pairs.txt} --histogram={}", "a.png"),
    ("evaluate --dataset list --root={pairs.txt} --json={}", "truth.flo"),
]
INPUT_SPELLINGS = ["NAME", "~/NAME", "HOME/NAME", "./sub/../NAME", "linked/NAME", "soft/NAME", "hard/NAME"]
OUTPUT_SPELLINGS = [*INPUT_SPELLINGS, "missing/../NAME", "NAME/", "~//linked/./NAME"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    videos.write("v.mp4", [shifted(step) for step in range(3)])
    io.write_image("a.png", shifted(0))
    io.write_image("b.png", shifted(1))
    io.write_flow("truth.flo", np.random.default_rng(0).normal(size=(90, 120, 2)))
    Path("pairs.txt").write_text("a.png b.png truth.flo")
    shutil.copy(SHIPPED["fast"], "model.npz")
    shutil.copy(SHIPPED["fast"], "weights.npy")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize(("command", "victim"), COMMANDS)
def test_an_input_survives_every_spelling_as_the_output(command, victim, home, iofpl):
    before = contents(home)
    for folder in ("sub", "soft", "hard"):
        Path(folder).mkdir()
    for name in before:
        Path("soft", name).symlink_to(home / name)
        Path("hard", name).hardlink_to(name)
    Path("linked").symlink_to(home)

    @settings(max_examples=8)
    @given(st.sampled_from(INPUT_SPELLINGS), st.sampled_from(OUTPUT_SPELLINGS))
    @example("~/NAME", "~/NAME")
    @example("NAME", "missing/../NAME")
    def check(given_as, written_as):
        def spelled(match):
            return (given_as if match[1] else written_as).replace("HOME", str(home)).replace("NAME", match[1] or victim)

        assert "overwrite the input" in iofpl(*re.sub(r"\{(.*?)\}", spelled, command).split(), fails=True)
        assert contents(home) == contents("soft") == contents("hard") == before

    check()


def test_folders_with_a_dot_in_their_names_get_their_own_results(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for run in (1, 2):
        for step in range(3):
            io.write_image(f"run.{run}/{step}.png", shifted(run * step))
        iofpl("predict", f"run.{run}")
    assert [round(np.median(io.read_flow(f"run.{run}_flow/1.flo")[0][..., 0])) for run in (1, 2)] == [3, 6]


@contextlib.contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


WRITERS = [
    *(f"convert truth.flo out/a{suffix}" for suffix in [".flo", ".png", ".pfm", ".flo5", ".npy"]),
    *(f"convert truth.flo --picture -o out/a{suffix}" for suffix in [".png", ".jpg", ".ppm", ".bmp", ".tif", ".webp"]),
    *(f"predict v.mp4 --scale 4 -o out/a{suffix}" for suffix in [".mp4", ".mov", ".mkv", ".webm", ".avi", ".gif"]),
    "export model.npz -o out/a.npz",
    "evaluate --dataset list --root pairs.txt --json out/a.json",
    "evaluate --dataset list --root pairs.txt --histogram out/a.jpg",
]


@pytest.mark.parametrize("command", WRITERS)
def test_wherever_a_write_is_cut_off_the_old_file_is_whole(command, home, capsys):
    assert main(command.split()) == 0
    before = contents("out")
    (size,) = map(len, before.values())

    @settings(max_examples=3)
    @given(st.integers(0, size - 1))
    @example(size - 1)
    def check(limit):
        with files_limited_to(limit):
            status = main(command.split())
        assert status == 2 and contents("out") == before
        assert "Cannot write out/a" in (message := capsys.readouterr().err) and "Traceback" not in message

    check()


_WRITE_FOR_EVER = """
import pathlib, signal, sys, time, numpy as np
from iofpl_jax.io.video import video_writer
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup, or in the background.
signal.signal(signal.SIGINT, signal.default_int_handler)
with video_writer(pathlib.Path(sys.argv[1]), 10, (64, 64)) as append:
    for _ in range(60):
        append(np.zeros((64, 64, 3), np.uint8))
    print(flush=True)
    time.sleep(600)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGKILL])
def test_a_signal_leaves_no_partial_file(number, tmp_path):
    (tmp_path / "a.mp4").write_text("old")
    command = [sys.executable, "-c", _WRITE_FOR_EVER, tmp_path / "a.mp4"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as writer:
        writer.stdout.readline()
        with video_writer(tmp_path / "a.mp4", 10, (64, 64)) as append:  # A living writer's file is left alone.
            append(np.zeros((64, 64, 3), np.uint8))
        assert len(contents(tmp_path)) == 2
        writer.send_signal(number)
        assert writer.wait() == -number
    if number == signal.SIGKILL:  # Nothing could act on that, so the next writer clears up.
        with video_writer(tmp_path / "a.mp4", 10, (64, 64)) as append:
            append(np.zeros((64, 64, 3), np.uint8))
    assert [*contents(tmp_path)] == ["a.mp4"]


def test_a_device_is_not_replaced_by_a_file(home, iofpl):
    os.mkfifo("pipe.flo")
    assert "device or pipe" in iofpl("convert", "truth.flo", "pipe.flo", fails=True) and Path("pipe.flo").is_fifo()
    assert "is a pipe" in iofpl("convert", "pipe.flo", "a.pfm", fails=True)
