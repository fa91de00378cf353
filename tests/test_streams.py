"""`estimator.stream`, its pairings and masks, and the same options of `iofpl predict`."""

import itertools
import pickle
import weakref
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.inference import prediction
from iofpl_jax.io.ordering import shots_of
from iofpl_jax.io.video import Video, video_writer
from tests.test_predict import shifted

STEPS = (0, 1, 3, 4, 7, 9)
FRAMES = [shifted(step) for step in STEPS]
MASK = np.zeros((90, 120), bool)
MASK[30:60, 40:80] = True


@pytest.fixture(scope="module")
def shipped():
    return iofpl_jax.load()


@pytest.fixture(autouse=True)
def inside(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for index, frame in enumerate(FRAMES):
        io.write_image(f"frames/{index}.png", frame)
        io.write_image(f"shots/B{index // 2}_{'ab'[index % 2]}.png", frame)
    tifffile.imwrite("stack.tif", np.array(FRAMES), photometric="rgb")


def steps(flows):
    """How many steps of `shifted` each flow shows."""
    return [round(float(np.median(flow[..., 0])) / 3) for flow in flows]


def one_buffer():
    buffer = np.empty_like(FRAMES[0])
    for frame in FRAMES:
        buffer[:] = frame
        yield buffer


@given(st.integers(1, 12), st.integers(1, 5), st.sampled_from(["consecutive", "double"]))
def test_pairings_are_the_slices_that_they_claim(shots, step, kind):
    numbers, pairing = range(2 * shots), Pairing(kind, step)
    doubles = [(number, number + 1) for number in numbers[::2]]
    expected = doubles[::step] if kind == "double" else [*itertools.pairwise(numbers[::step])]
    assert [*pairing.pairs(numbers)] == expected
    if expected:
        assert [(start, start + pairing.gap) for start in pairing.starts(2 * shots, "")] == expected


@pytest.mark.parametrize(
    ("pairing", "step", "expected"),
    [("consecutive", 1, [1, 2, 1, 3, 2]), ("consecutive", 2, [3, 4]), ("double", 1, [1, 1, 2]), ("double", 2, [1, 2])],
)
def test_every_source_gives_the_same_pairs(shipped, iofpl, tmp_path, pairing, step, expected):
    for source in ("frames", tmp_path / "stack.tif", FRAMES, np.array(FRAMES), one_buffer()):
        results = [*shipped.stream(source, pairing, step)]
        assert steps(result.flow for result in results) == expected
        assert [result.position for result in results] == [*range(len(expected))]
    iofpl("predict", "stack.tif", "-o", "out", "--pairing", pairing, "--step", step)
    files = sorted((tmp_path / "out").iterdir())
    assert int(files[1].stem) == Pairing(pairing, step).stride
    np.testing.assert_array_equal([io.read_flow(path)[0] for path in files], [result.flow for result in results])


def test_a_stream_is_lazy_encodes_each_frame_once_and_keeps_none(shipped, monkeypatch):
    taken, encoded, encode = itertools.count(), [], prediction.encode
    monkeypatch.setattr(prediction, "encode", lambda *arguments: encoded.append(1) or encode(*arguments))
    stream = shipped.stream(shifted(number % 2) for number in taken)
    assert repr(taken) == "count(0)"
    alive = [weakref.ref(result) for result in itertools.islice(stream, 8)]
    assert next(taken) == len(encoded) == 10 and sum(result() is not None for result in alive) <= 1


def test_a_video_streams_as_its_pairs_alone_and_keeps_its_pace(shipped, iofpl):
    with video_writer(Path("clip.mp4"), 30, (90, 120)) as append:
        for frame in FRAMES:
            append(frame)
    frames = [*Video(Path("clip.mp4"))]
    pairs = zip(shipped.stream("clip.mp4"), [None, *frames[:-2]], itertools.pairwise(frames), strict=True)
    for result, previous, pair in pairs:
        np.testing.assert_array_equal(result.flow, shipped(*pair, previous=previous).flow)
    iofpl("predict", "clip.mp4", "-o", "flow.mp4", "--step", 2, "--scale", 9)
    written = Video(Path("flow.mp4"))
    assert (written.rate, written.length) == (15, 2)


@pytest.mark.parametrize(
    ("names", "are_double"),
    [
        ("B1_a B1_b B2_a B2_b", True),
        ("1A 1B 2A 2B 3A", True),
        ("000_10 000_11 001_10 001_11", True),
        ("1_img1 1_img2 2_img1 2_img2", True),
        ("f1 f2 f3 f4", False),
        ("f1 f2", False),
        ("0.0 0.5 1.0 1.5", False),
        ("1_rgb 2_rgb 3_rgb 4_rgb", False),
        ("1_day 2_day 3_night 4_night", False),
    ],
)
def test_double_frames_are_known_by_their_names(names, are_double, tmp_path):
    assert bool(shots_of([tmp_path / f"{name}.png" for name in names.split()])) == are_double


def test_double_frames_need_a_pairing_and_both_halves(shipped, iofpl, tmp_path):
    with pytest.raises(InputError, match=r"B0_a.png and B0_b.png are named like double frames"):
        shipped.stream("shots")
    assert "--pairing double" in iofpl("predict", "shots", "-o", "across", fails=True)
    assert "Warning" not in iofpl("predict", "shots", "-o", "within", "--pairing", "double")
    for name in ("B3_a", "B3_b", "B4_a"):
        io.write_image(f"shots/{name}.png", FRAMES[0])
    (tmp_path / "shots/B1_b.png").unlink()
    assert "B1_a.png lacks the other half" in iofpl("predict", "shots", "--pairing", "double", fails=True)


def test_what_came_before_a_bad_frame_is_delivered(shipped):
    for frames, pairing, message in (
        ([*FRAMES[:2], FRAMES[2][:50]], "consecutive", "Frame 1 is 120×90, but frame 2 is 120×50"),
        ([*FRAMES[:2], np.nan * FRAMES[2]], "consecutive", "Frame 2 holds nothing but NaN"),
        (FRAMES[:3], "double", "an odd number"),
    ):
        stream = shipped.stream(iter(frames), pairing)
        assert steps([next(stream).flow]) == [1]
        with pytest.raises(InputError, match=message):
            next(stream)


def test_mistakes_are_named_before_the_first_result(shipped):
    for arguments, message in (
        ({"source": "missing.mp4"}, "does not exist"),
        ({"source": 3}, "iterable of frames"),
        ({"source": FRAMES[0]}, "like one frame"),
        ({"source": []}, "0 frames, but one pair needs 2"),
        ({"pairing": "doubel"}, "Did you mean 'double'"),
        ({"step": 0}, "step must be"),
        ({"step": 1.5}, "step must be"),
        ({"step": 6}, "6 frames, but one pair needs 7"),
        ({"source": FRAMES[:5], "pairing": "double"}, "an odd number"),
        ({"mask": np.ones((90, 120))}, "hides every pixel"),
        ({"mask": np.zeros(5)}, r"\(height, width\) array"),
        ({"source": iter(FRAMES), "remove_background": True}, "reads the frames twice"),
        ({"source": FRAMES[:3], "remove_background": True}, "needs 5 pairs"),
    ):
        with pytest.raises(InputError, match=message):
            shipped.stream(**{"source": "frames"} | arguments)
    with pytest.raises(InputError, match="stereo model"):
        iofpl_jax.load("stereo").stream("frames")
    with pytest.raises(InputError, match="The mask is 120×60, but frame1 is 120×90"):
        shipped(*FRAMES[:2], mask=MASK[:60])


def test_masked_pixels_are_unknown_and_have_no_say(shipped):
    def beside(result):
        return np.linalg.norm(result.flow - (3, 2), axis=-1)[22:68, 32:88][~MASK[22:68, 32:88]].mean()

    black, white = ([np.where(MASK[..., None], np.uint8(tone), frame) for frame in FRAMES[:2]] for tone in (0, 255))
    result = shipped(*black, mask=MASK)
    assert beside(result) < 0.8 * beside(shipped(*black))
    np.testing.assert_array_equal(result.flow, shipped(*white, mask=255 * np.uint8(MASK)).flow)
    np.testing.assert_array_equal(result.flow, next(shipped.stream(FRAMES, mask=MASK)).flow)
    for flow in (result.flow, pickle.loads(pickle.dumps(result)).backward):
        np.testing.assert_array_equal(np.isnan(flow).any(-1), MASK)
    assert not (result.confidence[MASK].any() or result.picture()[MASK].any() or result.warp(white[1])[MASK].any())
    assert result.occlusion[MASK].all() and not result.occlusion[5:20, 5:100].any() and "nan" not in repr(result)


def test_the_command_takes_a_mask_and_writes_confidence_as_floats(shipped, iofpl):
    io.write_image("mask.jpg", np.float32(MASK))
    iofpl("predict", "frames", "-o", "out", "--format", "npy", "--mask", "mask.jpg", "--confidence", "--arrows")
    np.testing.assert_array_equal(io.read_flow("out/0.npy")[1], ~MASK)
    np.testing.assert_array_equal(np.load("out/0_confidence.npy"), shipped(*FRAMES[:2], mask=MASK).confidence)
    assert io.read_image("out/0_confidence.png").shape == (90, 120, 3)
    iofpl("predict", "frames", "-o", "flow.mp4", "--mask", "mask.jpg", "--max-side", 100)
    assert "mask.jpg" in iofpl(
        "predict", "frames/0.png", "frames/1.png", "-o", "mask.jpg", "--mask", "mask.jpg", fails=True
    )


def test_a_mask_among_the_frames_is_not_one_of_them(shipped, iofpl):
    io.write_image("frames/mask.png", np.float32(MASK))
    assert "for 5 pairs" in iofpl("predict", "frames", "--mask", "frames/mask.png")
    assert len([*shipped.stream("frames", mask="frames/mask.png")]) == 5
