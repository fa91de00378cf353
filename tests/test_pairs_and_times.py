"""Frames are paired as they were taken, or refused; and a velocity's time and length are the true ones."""

import random
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.footage.opening import open_clip
from iofpl_jax.footage.pairing import Pairing
from tests import videos
from tests.test_predict import shifted

MEASURE = "-o", "v.nc", "--pixel-size", 1e-3, "--dt", 0.1, "--checkpoint", "fast"


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def folder_of(stems):
    for step, stem in enumerate(stems.split()):
        io.write_image(f"frames/{stem}.png", shifted(step))
    return Path("frames")


def pairs_of(folder, *pairing):
    return " ".join(f"{p.first.stem}>{p.second.stem}" for p in open_clip([folder], Pairing(*pairing)).pairs())


def test_double_frames_need_a_choice():
    folder = folder_of("B001_a B001_b B002_a B002_b")
    with pytest.raises(InputError, match="--pairing double"):
        pairs_of(folder)
    assert pairs_of(folder, "double") == "B001_a>B001_b B002_a>B002_b"
    assert pairs_of(folder, "consecutive").count(">") == 3


@pytest.mark.parametrize(
    "expected",
    [
        "s1_before>s1_after s2_before>s2_after",
        "pre_1>post_1 pre_2>post_2",
        "before>after",
        "x1_L>x1_R x2_L>x2_R",
        "0>1 2>3 4>5 6>7",
        "1>2 5>6",
    ],
)
def test_halves_are_taken_in_their_true_order(expected):
    assert pairs_of(folder_of(expected.replace(">", " ")), "double") == expected


@pytest.mark.parametrize("pairing", [(), ("double",)])
@pytest.mark.parametrize(
    "stems", ["t_-1 t_-2 t_-3 t_-4", "s1_wet s1_dry s2_wet s2_dry", "A_1 A_2 B_1 B_2", "loaded unloaded", "1 2 3 sky"]
)
def test_an_order_in_doubt_is_refused(stems, pairing):
    with pytest.raises(InputError, match="state the pairs in a list file"):
        pairs_of(folder_of(stems), *pairing)


def test_first_halves_are_not_paired_with_each_other(sample_data):
    for folder in (sample_data / "inputs/split_halves/shots", folder_of("1_1 1_2 1_3 1_4 2_1 2_2 2_3 2_4")):
        with pytest.raises(InputError, match="state the pairs in a list file"):
            pairs_of(folder, "double")


def test_one_dt_needs_frames_without_gaps(iofpl):
    assert "skip from frames/2.png to 5.png" in iofpl("predict", folder_of("1 2 5"), *MEASURE, fails=True)
    videos.write("lost.mkv", videos.flat_frames(5), times=[0, 40, 80, 200, 240])
    assert "after frame 2" in iofpl("predict", "lost.mkv", *MEASURE, fails=True)
    assert not Path("v.nc").exists()


def test_one_pixel_size_needs_square_pixels(iofpl):
    with av.open("wide.mp4", "w") as output:
        stream = output.add_stream("libx264", 25)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.sample_aspect_ratio = *videos.SIZE, Fraction(4, 3)
        for frame in [*map(av.VideoFrame.from_ndarray, videos.flat_frames(3)), None]:
            output.mux(stream.encode(frame))
    assert "1.333 times as wide" in iofpl("predict", "wide.mp4", *MEASURE, fails=True)


def test_pictures_are_not_picked_out_of_an_unknown_container(sample_data):
    dicom = sample_data / "inputs/dicom_loop/loop.dcm"
    Path("other.bin").write_bytes(dicom.read_bytes().replace(b"DICM", b"ELSE"))
    for path, cause in ((dicom, "DICOM"), (Path("other.bin"), "not a video")):
        with pytest.raises(InputError, match=cause):
            open_clip([path])


def test_paths_in_no_chosen_order_are_refused():
    stems = [*map(str, range(12))]
    folder, estimator = folder_of(" ".join(random.Random(0).sample(stems, 12))), iofpl_jax.load("fast")
    for source in (folder.glob("*.png"), [*folder.glob("*.png")], sorted(folder.glob("*.png"))):
        with pytest.raises(InputError, match="Give the folder itself"):
            [*estimator.stream(source)]
    paths = [folder / f"{stem}.png" for stem in stems[:3]]
    for source in (iter(paths), (path for path in paths), reversed(paths), [*paths[:2], paths[0]]):
        assert np.isfinite([result.flow for result in estimator.stream(source)]).all()
