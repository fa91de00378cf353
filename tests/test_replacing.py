"""One rule for every command: a file that `-o` names is replaced with its companions; any other needs --overwrite."""

from pathlib import Path

import numpy as np
import pytest

from iofpl_jax import InputError, io
from iofpl_jax.training import train_and_evaluate
from tests import toys
from tests.test_losing_nothing import contents
from tests.test_predict import shifted

FAST = "--checkpoint", "fast"


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in (1, 2):
        for step in range(3):
            io.write_image(f"day{day}/frames/{step}.png", shifted(day * step))


def test_a_default_output_is_kept(iofpl):
    iofpl("predict", "day1/frames", *FAST)
    before = contents("frames_flow")
    assert "--overwrite" in iofpl("predict", "day2/frames", *FAST, fails=True) and contents("frames_flow") == before
    iofpl("predict", "day2/frames", *FAST, "--overwrite")
    assert round(np.median(io.read_flow("frames_flow/1.flo")[0][..., 0])) == 6


def test_ground_truth_beside_the_frames_is_kept_and_nothing_is_written(iofpl):
    io.write_flow("day1/frames/1.flo", np.ones((90, 120, 2)))
    before = contents("day1/frames")
    assert "1.flo already exists" in iofpl("predict", "day1/frames", "-o", "day1/frames", *FAST, fails=True)
    assert contents("day1/frames") == before


def test_a_companion_is_replaced_only_with_its_main_file(iofpl):
    command = "predict", "day1/frames/0.png", "day1/frames/1.png", *FAST, "-o", "a.flo", "--confidence"
    Path("a_confidence.png").write_text("mine")
    assert "a_confidence.png already exists" in iofpl(*command, fails=True) and not Path("a.flo").exists()
    Path("a.flo").write_text("old")
    iofpl(*command)
    assert io.read_image("a_confidence.png").shape == (90, 120, 3)


def test_a_file_of_parts_is_an_input(iofpl):
    for name in ("mine.py", "mine.flo"):
        Path(name).write_text("# Mine.")
    assert "overwrite the input" in iofpl("export", "fast", "--parts", "mine.py", "-o", "mine.py", fails=True)
    frames = "day1/frames/0.png", "day1/frames/1.png"
    assert "the input" in iofpl("predict", *frames, "--parts", "mine.flo", "-o", "mine.flo", "--overwrite", fails=True)
    assert Path("mine.py").read_text() == Path("mine.flo").read_text() == "# Mine."


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("train", "config.json"),
        ("train", "best/1/notes.txt"),
        ("study variance --points 1", "study.md"),
        ("study variance --points 1", "variance.json"),
        ("ablate r1 --seeds 1", "ablation.md"),
    ],
)
def test_a_work_directory_keeps_what_is_not_the_runs(command, name, iofpl):
    (path := Path("work", name)).parent.mkdir(parents=True)
    path.write_text('{"mine": 1}')
    message = iofpl(*command.split(), "--config", "chairs2", "--workdir", "work", *toys.flags(), fails=True)
    assert "already exists" in message and path.read_text() == '{"mine": 1}'


def test_training_from_python_keeps_it_too():
    Path("day1/config.json").write_text("mine")
    with pytest.raises(InputError, match=r"config\.json already exists"):
        train_and_evaluate(toys.run_config(), "day1")
