"""Footage as people have it: narrow ranges, stacks, cuts, and damaged or unwritable videos."""

import itertools
import subprocess
import sys

import av
import cv2
import jax
import numpy as np
import pytest
import tifffile
from PIL import Image

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.data import Sample
from iofpl_jax.data.augment import AugmentConfig, augment_geometry
from iofpl_jax.footage.opening import open_clip
from iofpl_jax.io.exposure import exposure_of
from iofpl_jax.io.images import as_frame
from iofpl_jax.io.video import CODECS, Video, video_writer
from tests.test_predict import PHOTO, shifted

PAIR = np.array([shifted(0), shifted(1)])


@pytest.fixture(scope="module")
def shipped():
    return iofpl_jax.load()


def test_the_flow_is_the_same_in_any_narrow_part_of_the_range(shipped):
    def flow(frames):
        return shipped(*frames).flow

    twelve_bits = np.uint16(PAIR) * 16
    expected, hot = flow(twelve_bits), twelve_bits.copy()
    hot[:, 30, 30] = 65535
    assert abs(expected - flow(PAIR)).mean() < 0.03 and abs(flow(hot) - expected).mean() < 0.08
    for frames in (np.uint16(PAIR), twelve_bits + 40000, np.float32(PAIR / 2550 + 0.5)):
        assert abs(flow(frames) - expected).mean() < 1e-3
    assert abs(shipped.flow(*jax.numpy.asarray(twelve_bits)) - expected).mean() < 1e-3


def test_one_mapping_serves_both_frames_and_spares_ordinary_and_blank_ones():
    first, second = as_frame(np.uint16(PAIR[0])), as_frame(np.uint16(PAIR[0]) * 2)
    exposure = exposure_of(first, second)
    assert exposure.applied(second).mean() > 1.9 * exposure.applied(first).mean() > 0.3
    assert exposure_of(*map(as_frame, PAIR)).gain == 1
    noise = np.float32(np.random.default_rng(0).integers(99, 102, (2, 30, 30, 3)) / 255)
    assert exposure_of(*noise).gain < 8.1 and exposure_of(*0 * noise).gain == 1


def test_a_small_bright_thing_on_black_is_no_outlier():
    frame = np.zeros((480, 640, 3), np.float32)
    frame[100:112, 100:112] = np.random.default_rng(0).uniform(0.4, 1, (12, 12, 1))
    assert exposure_of(frame, frame).gain == 1
    assert np.mean(exposure_of(frame / 16, frame / 16).applied(frame / 16)[100:112, 100:112] == 1) < 0.1


def test_training_keeps_eight_of_twelve_bits():
    sample = Sample("deep", *np.uint16(PAIR) * 16)
    crop = augment_geometry(sample, AugmentConfig(crop=(90, 120)), np.random.default_rng(0), sparse=False)
    assert len(np.unique(crop.frame1)) > 200


@pytest.mark.parametrize("method", [cv2.INTER_CUBIC, cv2.INTER_LANCZOS4])
def test_floats_may_overshoot_after_resizing(method):
    resized = cv2.resize(np.float32((np.indices((24, 24)) // 4).sum(0) % 2), (60, 60), interpolation=method)
    assert resized.max() > 1.1 and as_frame(resized).shape == (60, 60, 3)


def save_pages(path, frames):
    if path.suffix == ".tif":
        return tifffile.imwrite(path, np.array(frames), photometric="rgb" if frames[0].ndim == 3 else "minisblack")
    first, *others = map(Image.fromarray, frames)
    return first.save(path, save_all=True, append_images=others, lossless=True)


@pytest.mark.parametrize(
    ("name", "convert"),
    [
        ("colour.tif", np.array),
        ("deep.tif", lambda frame: np.uint16(frame) * 16 + 3),
        ("grey.tif", lambda frame: np.uint16(frame[..., 0]) * 16 + 3),
        ("animated.png", np.array),
        ("animated.webp", np.array),
    ],
)
def test_a_file_of_several_frames_is_a_clip(name, convert, tmp_path):
    frames = [convert(shifted(step)) for step in range(4)]
    save_pages(tmp_path / name, frames)
    for pair, expected in zip(open_clip([tmp_path / name]).pairs(), itertools.pairwise(frames), strict=True):
        np.testing.assert_array_equal([pair.first, pair.second], [np.atleast_3d(x) * np.ones(3) for x in expected])


def test_stacks_and_folders_of_double_frames(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "piv").mkdir()
    save_pages(tmp_path / "stack.tif", [shifted(step) for step in range(4)])
    save_pages(tmp_path / "piv/a.tif", [shifted(0), shifted(1)])
    save_pages(tmp_path / "piv/b.tif", [shifted(9), shifted(7)])
    for source in ("stack.tif", "piv", "piv/b.tif"):
        iofpl("predict", source)
    expected = {"stack_flow/000002.flo": 3, "piv_flow/a.flo": 3, "piv_flow/b.flo": -6, "flow.flo": -6}
    assert {name: round(np.median(io.read_flow(name)[0][..., 0])) for name in expected} == expected

    assert "4 pages" in iofpl("predict", "stack.tif", "piv/a.tif", fails=True)
    io.write_image("piv/c.png", shifted(0))
    assert "a.tif has 2 pages" in iofpl("predict", "piv", fails=True)


def test_pages_are_never_dropped_or_mixed_in_silence(tmp_path, monkeypatch):
    warnings = []
    monkeypatch.setattr("iofpl_jax.io.images._log.warning", lambda *words: warnings.append(words))
    with tifffile.TiffWriter(tmp_path / "one.tif") as file:
        file.write(PAIR[0])
        file.write(PAIR[0, ::4, ::4], subfiletype=1)
    assert io.read_image(tmp_path / "one.tif").shape == (90, 120, 3) and not warnings
    save_pages(tmp_path / "two.tif", PAIR)
    assert io.read_image(tmp_path / "two.tif").shape == (90, 120, 3) and warnings

    grey = np.zeros((3, 2, 8, 8), np.uint8)
    tifffile.imwrite(tmp_path / "channels.tif", grey, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite(tmp_path / "huge.tif", grey[:, 0], imagej=True, truncate=True, metadata={"axes": "TYX"})
    for name, message in (("channels.tif", "2 channels and 3 frames"), ("huge.tif", "1 of its 3 pages")):
        with pytest.raises(InputError, match=message):
            open_clip([tmp_path / name])


def test_unusual_tiffs_are_read_right_or_refused(tmp_path):
    grey, path = np.uint16(PAIR[..., 0]), tmp_path / "a.tif"
    tifffile.imwrite(path, grey, extratags=[(274, "H", 1, 6, False)])  # Turned.
    np.testing.assert_array_equal(next(open_clip([path]).pairs()).second[..., 0], np.rot90(grey[1], -1))
    with tifffile.TiffWriter(path) as file:
        file.write(PAIR[0, ::4, ::4], subfiletype=1)
        file.write(PAIR[0])
    np.testing.assert_array_equal(io.read_image(path), PAIR[0])
    tifffile.imwrite(path, PAIR, ome=True, photometric="rgb", metadata={"axes": "TYXS"})
    assert open_clip([path]).length == 1

    for ome in (True, False):
        tifffile.imwrite(path, np.stack([grey] * 5), ome=ome, metadata={"axes": "TCYX"})
        with pytest.raises(InputError, match="2 channels"):
            open_clip([path])
    Image.fromarray(grey[0]).save(path, save_all=True, append_images=[Image.fromarray(grey[1])] * 9)
    path.write_bytes(path.read_bytes()[:150_000])
    with pytest.raises(InputError, match="truncated"):
        open_clip([path])


def saturations(iofpl, folder, frames):
    for index, frame in enumerate(frames):
        io.write_image(folder / f"in/{index:02d}.png", frame)
    iofpl("predict", folder / "in", "-o", folder / "out", "--format", "picture")
    return [255 - np.median(io.read_image(path).min(-1)) for path in sorted((folder / "out").iterdir())]


def test_a_cut_does_not_set_the_colour_scale(iofpl, tmp_path):
    frames = [PHOTO[100 if step < 7 else 380 :, 2 * step + (200 if step < 7 else 0) :][:90, :120] for step in range(13)]
    assert min(np.delete(saturations(iofpl, tmp_path, frames), 6)) > 215


def test_brief_motion_sets_the_colour_scale(iofpl, tmp_path):
    found = saturations(iofpl, tmp_path, [shifted(step) for step in [0] * 10 + [1] + [3] * 12])
    assert found[9] == pytest.approx(found[10] / 2, abs=15) and max(found[:9]) < 10


def encode(path, codec, count=30, damaged=(), **options):
    """Each frame is as bright as its number says, and the packets of the `damaged` ones are noise."""
    with av.open(str(path), "w") as output:
        stream = output.add_stream(codec, 25, options=options)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = 48, 64, "yuvj420p" if codec == "mjpeg" else "yuv420p"
        frames = [av.VideoFrame.from_ndarray(np.full((48, 64, 3), 8 * n, np.uint8), "rgb24") for n in range(count)]
        for packet in (packet for frame in [*frames, None] for packet in stream.encode(frame)):
            output.mux(packet)
    with av.open(str(path)) as source:
        packets = sorted((packet for packet in source.demux() if packet.size), key=lambda packet: packet.pts or 0)
        places = [(packets[number].pos, packets[number].size) for number in damaged]
    content = bytearray(path.read_bytes())
    for start, size in places:
        content[start : start + size] = b"\x7f" * size
    path.write_bytes(content)


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mov", "mjpeg"), ("b.mp4", "mpeg4")])
def test_a_damaged_packet_loses_its_frame_and_no_number(name, codec, tmp_path):
    encode(tmp_path / name, codec, damaged=[4], g="10", qmax="4")
    frames = list(Video(tmp_path / name))
    assert len(frames) == 30 and frames[4] is None
    assert [round(frame.mean() / 8) for frame in frames[:1] + frames[10:]] == [0, *range(10, 30)]


@pytest.mark.parametrize(("name", "copies"), [("a.avi", 1), ("a.h264", 1), ("a.ts", 2)])
def test_a_healthy_video_with_odd_times_loses_nothing(name, copies, tmp_path):
    encode(tmp_path / name, "libx264", bf="3", **{"x264-params": "b-adapt=0:scenecut=0"})
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes() * copies)
    video = Video(tmp_path / name)
    assert [round(frame.mean() / 8) for frame in video] == [*range(30)] * copies
    assert video.length >= 30 and not video.gaps


def test_a_frame_that_vanished_with_its_header_leaves_a_gap(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as output:
        stream = output.add_stream("mjpeg", 25, width=64, height=48, pix_fmt="yuvj420p")
        for number in range(30):
            packets = stream.encode(av.VideoFrame.from_ndarray(np.zeros((48, 64, 3), np.uint8), "rgb24"))
            output.mux(packets if number != 12 else [])
    video = Video(tmp_path / "a.mkv")
    assert len([*video]) == 29 and video.gaps == [11]


def test_what_a_video_lost_is_named(iofpl, tmp_path):
    encode(tmp_path / "in.mov", "mjpeg", count=7, damaged=[3])
    assert "counting from 0: 3." in iofpl("predict", tmp_path / "in.mov", "-o", tmp_path / "flows")
    assert [int(path.stem) for path in sorted((tmp_path / "flows").iterdir())] == [0, 1, 4, 5]
    iofpl("predict", tmp_path / "in.mov", "-o", tmp_path / "out.mp4", "--scale", "1000")
    assert [frame.mean() < 9 for frame in Video(tmp_path / "out.mp4")] == [0, 0, 1, 1, 0, 0]


def test_turned_uneven_and_gif_videos_are_read_as_opencv_reads_them(tmp_path):
    frames = [shifted(step) for step in range(4)]
    with av.open(str(tmp_path / "uneven.mp4"), "w") as output:
        stream = output.add_stream("libx264", 25)
        encoder = stream.codec_context
        encoder.height, encoder.width = 90, 120
        for pixels, time in zip(frames, (0, 1, 9, 10), strict=True):
            frame = av.VideoFrame.from_ndarray(np.array(pixels), "rgb24")
            frame.pts = time
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    upright, turned = (np.array([a, b, 0, -b, a, 0, 0, 0, 2**14], ">i4") << 16 for a, b in ((1, 0), (0, 1)))
    parts = (tmp_path / "uneven.mp4").read_bytes().rpartition(upright.astype(">i4").tobytes())
    (tmp_path / "turned.mp4").write_bytes(parts[0] + turned.astype(">i4").tobytes() + parts[2])
    save_pages(tmp_path / "a.gif", frames)

    for name, shape in (("uneven.mp4", (90, 120, 3)), ("turned.mp4", (120, 90, 3)), ("a.gif", (90, 120, 3))):
        ours, capture = np.array([*Video(tmp_path / name)], int), cv2.VideoCapture(str(tmp_path / name))
        assert ours.shape == (4, *shape) and abs(ours - [capture.read()[1][..., ::-1] for _ in ours]).mean() < 2


@pytest.mark.parametrize("suffix", sorted(CODECS.keys() - {".gif"}))  # A GIF counts in hundredths of a second.
def test_opencv_reads_what_is_written(suffix, tmp_path):
    with video_writer(tmp_path / f"a{suffix}", 30000 / 1001, (89, 119)) as append:
        for frame in PAIR:
            append(frame[:89, :119])
    capture = cv2.VideoCapture(str(tmp_path / f"a{suffix}"))
    assert capture.get(cv2.CAP_PROP_FPS) == pytest.approx(29.97, abs=0.01)
    assert all(abs(capture.read()[1][..., ::-1] - np.int32(frame)).mean() < 6 for frame in PAIR)


_WRITE_TO_A_FULL_DISK = """
import pathlib, resource, sys, numpy as np
from iofpl_jax.errors import InputError
from iofpl_jax.io.video import video_writer
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
for path in map(pathlib.Path, sys.argv[1:]):
    try:
        with video_writer(path, 10, (64, 64)) as append:
            for frame in np.random.default_rng(0).integers(0, 256, (int(path.stem), 64, 64, 3), np.uint8):
                append(frame)
    except InputError as error:
        print(error)
"""


def test_a_failed_write_is_an_error_and_keeps_the_old_file(tmp_path):
    paths = [tmp_path / f"{frames}{suffix}" for frames in (8, 200) for suffix in CODECS]
    for path in paths:
        path.write_text("good")
    printed = subprocess.check_output([sys.executable, "-c", _WRITE_TO_A_FULL_DISK, *paths], text=True)
    assert printed.count("Cannot write") == len(paths)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["good"] * len(paths)


def test_pairs_without_truth_get_pseudo_labels(iofpl, tmp_path):
    for name, frame in zip("ab", PAIR, strict=True):
        io.write_image(tmp_path / f"{name}.png", frame)
    (tmp_path / "pairs.txt").write_text("a.png b.png")
    dataset = ["--dataset", "list", "--root", tmp_path / "pairs.txt"]
    iofpl("pseudo-label", *dataset, "-o", tmp_path / "labels")
    flow, known = io.read_flow(next((tmp_path / "labels").rglob("*.flo")))
    assert known.mean() > 0.5 and abs(flow[known] - (3, 2)).mean() < 0.2
    assert "ground truth" in iofpl("evaluate", *dataset, fails=True)
