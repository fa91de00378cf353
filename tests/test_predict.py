import subprocess
import sys

import cv2
import numpy as np
import pytest
import skimage.data

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.inference import Estimator, executables
from iofpl_jax.io.video import Video, video_writer
from tests import toys

PHOTO = skimage.data.astronaut()


def shifted(step, height=90, width=120):
    """A window that slides left and up, so that the picture moves by (3, 2) px a step."""
    return PHOTO[100 - 2 * step :][:height, 200 - 3 * step :][:, :width]


@pytest.fixture(scope="module")
def shipped():
    return iofpl_jax.load()


@pytest.fixture
def frames(tmp_path):
    for step, number in enumerate((8, 9, 10)):
        io.write_image(tmp_path / f"frames/f{number}.png", shifted(step))
    return tmp_path / "frames"


def test_shipped_weights_find_a_shift(shipped):
    result = shipped(shifted(0), shifted(1))
    np.testing.assert_allclose(np.median(result.flow, (0, 1)), (3, 2), atol=0.25)
    np.testing.assert_allclose(np.median(result.backward, (0, 1)), (-3, -2), atol=0.25)
    assert result.confidence.shape == (90, 120) and 0 <= result.confidence.min() <= result.confidence.max() <= 1
    assert result.occlusion[:, -2:].all() and result.occlusion[10:-10, 10:-10].mean() < 0.5
    assert cv2.imdecode(np.frombuffer(result._repr_png_(), np.uint8), cv2.IMREAD_COLOR).shape == (90, 120, 3)
    assert not hasattr(result, "disparity")


def test_shipped_weights_are_still_on_equal_frames_and_unsure_where_nothing_matches(shipped):
    first, second = shifted(0), shifted(0).copy()
    assert np.linalg.norm(shipped(first, second).flow, axis=-1).mean() < 0.05
    second[:, 60:] = PHOTO[300:390, 100:160]
    confidence = shipped(first, second).confidence
    assert np.median(confidence[:, 70:]) < 0.95 < np.median(confidence[:, :50])


def test_downscaling_rescales_the_vectors(shipped):
    flow = shipped(shifted(0, 180, 240), shifted(4, 180, 240), max_side=120).flow
    assert flow.shape == (180, 240, 2)
    np.testing.assert_allclose(np.median(flow, (0, 1)), (12, 8), atol=0.6)


def test_grey_and_rgba_equal_their_rgb(shipped):
    grey = [shifted(step)[..., 1] for step in (0, 1)]
    expected = shipped(*(np.dstack([frame] * 3) for frame in grey)).flow
    np.testing.assert_array_equal(shipped(*grey).flow, expected)
    np.testing.assert_array_equal(shipped(*(np.dstack([frame] * 4) for frame in grey)).flow, expected)


@pytest.mark.parametrize("size", [(1, 1), (7, 100), (480, 854)])
def test_frames_of_any_size(size, shipped):
    for model in (shipped, Estimator(toys.model(), toys.weights(toys.model()).variables)):
        result = model(*np.random.default_rng(0).random((2, *size)))
        assert result.flow.shape == (*size, 2) and np.isfinite(result.flow).all()


def test_nearly_equal_sizes_share_one_compiled_network(shipped, monkeypatch):
    shipped(shifted(0), shifted(1))
    monkeypatch.setattr(executables, "stored", None)
    for size in ((85, 113), (93, 126)):
        assert shipped(shifted(0, *size), shifted(1, *size)).flow.shape == (*size, 2)


def test_unequal_frames_are_named(shipped, frames):
    with pytest.raises(InputError, match=r"f8.png is 120×90, but frame2 is 512×512"):
        shipped(frames / "f8.png", PHOTO)


def test_a_pair_with_every_extra(iofpl, frames, shipped, tmp_path):
    pair = frames / "f8.png", frames / "f9.png"
    iofpl("predict", *pair, "-o", tmp_path / "out/a.flo", "--backward", "--confidence", "--occlusion", "--arrows")
    written = {"a.flo", "a_backward.flo", "a_confidence.png", "a_occlusion.png", "a_arrows.png"}
    assert {path.name for path in (tmp_path / "out").iterdir()} == written
    np.testing.assert_array_equal(cv2.readOpticalFlow(str(tmp_path / "out/a.flo")), shipped(*pair).flow)
    iofpl("predict", *pair, "-o", tmp_path / "kitti.png", "--format", "kitti")
    np.testing.assert_allclose(io.read_flow(tmp_path / "kitti.png")[0], shipped(*pair).flow, atol=1 / 127)


def test_a_folder_in_natural_order(iofpl, frames, tmp_path):
    iofpl("predict", frames, "-o", tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["f8.flo", "f9.flo"]
    assert np.median(io.read_flow(tmp_path / "out/f9.flo")[0][..., 0]) == pytest.approx(3, abs=0.25)


def test_a_video_keeps_one_colour_scale(iofpl, tmp_path):
    with video_writer(tmp_path / "in.avi", 10, (90, 120)) as append:
        for step in (0, 1, 5):
            append(shifted(step))
    iofpl("predict", tmp_path / "in.avi", "-o", tmp_path / "out.mp4")
    video = Video(tmp_path / "out.mp4")
    slow, fast = (255 - np.median(frame[..., 2]) for frame in video)
    assert video.rate == 10 and slow == pytest.approx(fast / 4, abs=20) and fast > 150


def test_the_pairs_before_a_bad_frame_are_written(iofpl, frames, tmp_path):
    (frames / "f11.png").write_bytes(b"not a picture")
    assert "f11.png" in iofpl("predict", frames, "-o", tmp_path / "out", fails=True)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["f8.flo", "f9.flo"]


def test_inputs_are_never_overwritten(iofpl, frames):
    before = {path: path.read_bytes() for path in frames.iterdir()}
    assert "overwrite" in iofpl("predict", frames / "f8.png", frames / "f9.png", "-o", frames / "f9.png", fails=True)
    assert "overwrite" in iofpl("predict", frames, "-o", frames / "../frames", "--format", "picture", fails=True)
    assert {path: path.read_bytes() for path in frames.iterdir()} == before


def test_mistakes_get_one_message(iofpl, frames, tmp_path):
    (tmp_path / "broken.mp4").write_bytes(b"not a video")
    for arguments, message in (
        ([frames / "f8.png"], "second frame"),
        ([tmp_path / "broken.mp4"], "not a video"),
        ([frames / "f8.png", frames / "f7.png"], "f7.png does not exist"),
        ([frames, "-o", tmp_path / "x.flo"], "only one pair"),
        ([frames / "f8.png", frames / "f9.png", "-o", tmp_path / "x.txt"], ".flo"),
    ):
        assert message in iofpl("predict", *arguments, fails=True)


def test_help_does_not_import_jax():
    script = "import sys; from iofpl_jax import cli; cli._parser().format_help(); assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
