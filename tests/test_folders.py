"""Which frames a folder or a list file gives, and in what order."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from iofpl_jax import InputError, io, load
from iofpl_jax.footage import opening
from tests.test_predict import shifted


@pytest.fixture
def taken(tmp_path_factory, monkeypatch):
    """The order in which a folder of these files is read, and the warnings."""

    def take(names):
        folder, warnings = tmp_path_factory.mktemp("frames"), []
        for name in random.Random(0).sample(names, len(names)):
            Image.new("RGB", (4, 4)).save(
                folder / name, None if Path(name).suffix in Image.registered_extensions() else "PNG"
            )
        monkeypatch.setattr("logging.Logger.warning", lambda _, text, *values: warnings.append(text % values))
        pairs = [*opening.open_clip([folder]).pairs()]
        return [pairs[0].first.name, *(pair.second.name for pair in pairs)], " ".join(warnings)

    return take


@pytest.mark.parametrize(
    "stems",
    [
        "t_0.25|t_0.5|t_0.75",
        "t_0|t_0.5|t_1|t_1.5",
        "0,05 s|0,1 s|0,15 s",
        "t-2|t-1|t0|t1",
        "t-1|t+0|t+1",
        "x=-0.5|x=-0.25|x=0|x=0.25",
        "t_5e-05|t_0.0001|t_0.00015",
        "frame|frame (1)|frame (2)|frame (10)",
        "a|a copy|a copy 2|a copy 3",
        "frame-1|frame-2|frame-3",
        "frame|frame-1|frame-2",
        "shot1.8|shot1.9|shot1.10|shot1.11",
        "v1.2.9|v1.2.10|v1.2.11",
        "2024-01-09 10.05.59|2024-01-09 10.06.00|2024-01-10 09.00.00",
        "cam2_0009|cam2_0010|cam2_0011",
        "1403636579763555584|1403636579813555456|1403636579863555584",
        "a|b|c",
    ],
)
def test_names_with_one_plain_order(stems, taken):
    names = [f"{stem}.png" for stem in stems.split("|")]
    assert taken(names) == (names, "")


@given(
    st.integers(-40, 40), st.sampled_from([1, 2, 25, 50]), st.sampled_from(["{:g}", "t_{:g}s", "{:.2f}", "t={:+.3f}"])
)
def test_evenly_spaced_times_are_in_order_however_they_are_printed(taken, start, step, form):
    names = [form.format((start + n) * step / 100) + ".png" for n in range(12)]
    try:
        assert taken(names)[0] == names
    except InputError:  # In t_-0.4s, the hyphen may only separate.
        assert all("-" in name for name in names)


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        (["t0.15.png", "t0.2.png", "t0.9.png"], "or t0.2.png, t0.9.png, t0.15.png"),
        (["x_-3.png", "x_-2.png", "x_-1.png"], "or x_-1.png"),
        (["1.png", "2.jpg", "2.png"], "name one place"),
        (["day1.png", "day2.png", "night1.png", "night2.png"], "night1.png is named unlike day1.png"),
    ],
)
def test_a_doubt_is_refused(names, doubt, taken):
    with pytest.raises(InputError, match=doubt):
        taken(names)


def test_rarer_formats_are_frames_and_our_own_pictures_are_not(taken):
    frames = ["1.png", "2.jfif", "3.gif", "4.png", "5.tga"]
    assert taken([*frames, "1_arrows.png", "1_confidence.png", "flow_occlusion.png", "4.gif", "1.flo"]) == (frames, "")
    assert "3.exr is named like a frame, but is left out" in taken(["1.png", "2.png", "3.exr"])[1]


def test_predicting_into_the_frames_folder_twice_gives_the_same(iofpl, tmp_path):
    for step in range(3):
        io.write_image(tmp_path / f"f{step}.png", shifted(step))
    Image.fromarray(shifted(0)).save(tmp_path / "all.gif", save_all=True, append_images=[Image.fromarray(shifted(1))])
    contents = []
    for _ in range(2):
        assert "Warning" not in iofpl("predict", tmp_path, "-o", tmp_path, "--arrows", "--confidence", "--overwrite")
        contents.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert contents[0] == contents[1] and len(contents[0]) == 4 + 2 * 3


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("pairs.txt", "a/1.png a/2.png a/t.flo\nb/1.png b/2.png b/t.flo"),
        ("pairs", "a/1.png a/2.png a/t.flo\nb/1.png b/2.png b/t.flo"),
        ("pairs.csv", "a/1.png,a/2.png,a/t.flo\nb/1.png, b/2.png, b/t.flo"),
        ("pairs.csv", ',first,second,truth\r\n0,"a/1.png",a/2.png,a/t.flo\r\n1,b/1.png,b/2.png,b/t.flo\r\n'),
        ("PAIRS.CSV", "\ufeffsep=;\nMy pairs;;;\na\\1.png;a\\2.png;a\\t.flo;\n;;;\nb\\1.png;b\\2.png;b\\t.flo;"),
    ],
)
def test_predict_takes_the_lists_that_evaluate_takes(name, text, iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, step in (("a", 1), ("b", -2)):
        io.write_image(f"{folder}/1.png", shifted(0))
        io.write_image(f"{folder}/2.png", shifted(step))
        io.write_flow(f"{folder}/t.flo", np.full((90, 120, 2), (3 * step, 2 * step)))
    Path(name).write_bytes(text.encode())
    iofpl("predict", name, "-o", "out")
    assert sorted(path.as_posix() for path in Path("out").rglob("*.*")) == ["out/a/1.flo", "out/b/1.flo"]
    iofpl("evaluate", "--dataset", "list", "--root", name, "--predictions", "out", "--json", "scores.json")
    assert json.loads(Path("scores.json").read_text())["epe"] < 0.3


def test_a_list_serves_stereo_and_may_repeat_a_frame(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, shift in (("left", 0), ("near", 6), ("far", 2)):
        io.write_image(f"stereo/{name}.png", shifted(0, 90, 130)[:, shift:][:, :120])
    Path("stereo/pairs.csv").write_text("left.png,near.png\nleft.png,far.png")
    assert load("stereo").config.task == "stereo"  # The folder does not hide the model.
    iofpl("predict", "stereo/pairs.csv", "--checkpoint", "stereo")
    found = [np.median(io.read_disparity(path)[0]) for path in sorted(Path("pairs_flow").iterdir())]
    assert found == pytest.approx([6, 2], abs=0.3)


@pytest.mark.parametrize("header", ["frame2,frame1", "Right view;Left view", "img_1\timg_0"])
def test_a_header_that_puts_the_second_frame_first_is_refused(header, iofpl, tmp_path):
    (tmp_path / "pairs.csv").write_text(f"{header}\nb.png,a.png")
    assert "line 1: the columns go by their order" in iofpl("predict", tmp_path / "pairs.csv", fails=True)


def test_a_listed_frame_may_end_in_its_number(tmp_path):
    for name in ("frame.0001", "frame.0002"):
        Image.new("RGB", (4, 4)).save(tmp_path / name, "PNG")
    (tmp_path / "pairs.txt").write_text("frame.0001 frame.0002")
    (pair,) = opening.open_clip([tmp_path / "pairs.txt"]).pairs()
    assert (pair.first.name, pair.second.name) == ("frame.0001", "frame.0002")
