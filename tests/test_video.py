"""Videos as cameras, browsers and editors write them, and ours as players show them."""

import av
import cv2
import numpy as np
import pytest
from PIL import Image, ImageSequence

from iofpl_jax import io
from iofpl_jax.footage.opening import open_clip
from iofpl_jax.io.video import Video, video_writer
from tests import videos
from tests.test_predict import shifted

PICTURE = np.ascontiguousarray(shifted(0))


def median_flow(path):
    return np.median(io.read_flow(path)[0], (0, 1)).round().tolist()


@pytest.mark.parametrize(
    "matrix", [(-1, 0, 0, 1), (1, 0, 0, -1), (-1, 0, 0, -1), (0, 1, 1, 0), (0, -1, -1, 0), (0, 1, -1, 0), (0, -1, 1, 0)]
)
def test_each_pixel_is_shown_where_the_display_matrix_sends_it(matrix, tmp_path):
    (stored,) = Video(videos.write(tmp_path / "a.mp4", [PICTURE]))
    videos.set_display_matrix(tmp_path / "a.mp4", *matrix)
    (shown,) = Video(tmp_path / "a.mp4")
    (a, b, c, d), (y, x) = matrix, np.indices(stored.shape[:2])
    across, down = a * x + c * y, b * x + d * y
    np.testing.assert_array_equal(shown[down - down.min(), across - across.min()], stored)


@pytest.mark.parametrize("name", ["a.ts", "a.mp4", "a.mkv", "a.h264"])
def test_two_coded_fields_are_one_frame(name, tmp_path):
    video = Video(videos.field_coded(tmp_path / name, 12))
    assert videos.numbers(video) == [*range(12)] and not video.gaps
    assert (video.length, video.rate) == (12, pytest.approx(25))


def test_a_field_coded_video_still_shows_a_lost_frame(tmp_path):
    path = videos.field_coded(tmp_path / "a.mp4", 12)
    with av.open(str(path)) as source:
        places = [(packet.pos, packet.size) for packet in source.demux() if packet.size][10:12]
    content = bytearray(path.read_bytes())
    for start, size in places:
        content[start : start + size] = b"\x7f" * size
    path.write_bytes(content)
    assert videos.numbers(Video(path)) == [*range(5), None, *range(6, 12)]


def test_a_recording_without_a_rate_keeps_its_speed(iofpl, tmp_path):
    videos.write(tmp_path / "a.webm", [shifted(step) for step in range(5)], "libvpx", times=[0, 31, 68, 99, 133])
    iofpl("predict", tmp_path / "a.webm", "-o", tmp_path / "flow.mp4")
    assert cv2.VideoCapture(str(tmp_path / "flow.mp4")).get(cv2.CAP_PROP_FPS) == pytest.approx(30, abs=1)


def trimmed_by_an_edit_list(packets):
    shift = 4 * packets[0].duration
    for packet in packets:
        packet.pts, packet.dts = packet.pts - shift, packet.dts - shift
    return packets


@pytest.mark.parametrize(
    ("name", "change", "first"),
    [
        ("b.mp4", trimmed_by_an_edit_list, 4),
        ("b.ts", lambda packets: packets[3:], 6),
        ("b.mkv", None, 0),
        ("b.flv", None, 0),
    ],
)
def test_a_trimmed_video_and_one_with_longer_sound_are_whole(name, change, first, iofpl, tmp_path):
    frames, options = videos.flat_frames(12), {"x264-params": "keyint=6:min-keyint=6:scenecut=0:repeat-headers=1"}
    if change:
        videos.copy_stream(videos.write(tmp_path / "a.mp4", frames, **options), tmp_path / name, change)
    else:
        videos.write(tmp_path / name, frames, sound_seconds=3, **options)
    assert videos.numbers(Video(tmp_path / name)) == [*range(first, 12)]
    assert open_clip([tmp_path / name]).length == 11 - first  # By which `adapt` spreads its pairs.
    assert "Warning" not in iofpl("predict", tmp_path / name, "-o", tmp_path / "flows", "--max-side", 32)


@pytest.mark.parametrize("name", ["a.mkv", "a.avi"])
def test_a_video_that_was_cut_short_says_so(name, iofpl, tmp_path):
    path = videos.write(tmp_path / name, [shifted(step) for step in range(12)], "mjpeg", "yuvj420p")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "claims about 12" in iofpl("predict", path, "-o", tmp_path / "flows")


@pytest.mark.parametrize(
    ("matrix", "planes", "rgb"),
    [
        (8, (110, 128 - 10, 128 + 60), (180, 100, 60)),  # YCgCo: G = Y + Cg, and R and B = Y − Cg ± Co.
        (14, (100, 128, 128), (100, 100, 100)),  # ICtCp
        (10, (100, 128, 128), (100, 100, 100)),  # BT.2020 with constant luminance
    ],
)
def test_rare_colour_matrices(matrix, planes, rgb, tmp_path):
    frames, tags = [np.full((*videos.SIZE, 3), planes, np.uint8)] * 2, {"colorspace": matrix, "color_range": 2}
    first, _ = Video(videos.write(tmp_path / "a.mkv", frames, "ffv1", "yuv444p", tags=tags))
    np.testing.assert_allclose(first, np.broadcast_to(rgb, first.shape), atol=2)


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm"])
def test_a_player_shows_our_colours(suffix, tmp_path):
    with video_writer(tmp_path / f"a{suffix}", 25, (720, 1280)) as append:
        append(np.full((720, 1280, 3), (40, 200, 90), np.uint8))
    with av.open(str(tmp_path / f"a{suffix}")) as source:
        frame = next(source.decode())
    red, blue = (0.299, 0.114) if frame.colorspace in (5, 6) else (0.2126, 0.0722)  # Untagged HD is BT.709.
    y, u, v = (np.array([bytes(plane)[0] for plane in frame.planes]) - [16, 128, 128]) / [219, 224, 224]
    r, b = y + 2 * (1 - red) * v, y + 2 * (1 - blue) * u
    np.testing.assert_allclose(
        255 * np.array([r, (y - red * r - blue * b) / (1 - red - blue), b]), (40, 200, 90), atol=3
    )
    assert frame.color_range == 1


def test_a_gif_is_written_and_other_formats_make_no_folder(iofpl, tmp_path):
    path = videos.write(tmp_path / "a.mp4", [shifted(step) for step in range(4)])
    iofpl("predict", path, "-o", tmp_path / "flow.gif", "--scale", 4)
    iofpl("predict", path, "-o", tmp_path / "run.2", "--scale", 4, "--format", "picture")
    with Image.open(tmp_path / "flow.gif") as gif:
        frames = [np.int32(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
    for frame, picture in zip(frames, sorted((tmp_path / "run.2").iterdir()), strict=True):
        assert abs(frame - io.read_image(picture)).mean() < 2
    for name in ("flow.m4v", "flow.npz", "flow.mpg", "flow.zip"):
        assert "cannot be written" in iofpl("predict", path, "-o", tmp_path / name, fails=True)
        assert not (tmp_path / name).exists()


def test_two_videos_pair_up(iofpl, tmp_path):
    left = videos.write(tmp_path / "left.mp4", [shifted(step) for step in (0, 5, 9)], crf="5")
    right = videos.write(tmp_path / "right.mkv", [shifted(step) for step in (1, 7, 8)], crf="5")
    iofpl("predict", left, right, "-o", tmp_path / "flows")
    assert [*map(median_flow, sorted((tmp_path / "flows").iterdir()))] == [[3, 2], [6, 4], [-3, -2]]
    short = videos.write(tmp_path / "short.mp4", [shifted(0), shifted(1)])
    assert "3 frames, but" in iofpl("predict", left, short, fails=True)


@pytest.mark.parametrize("output", ["flow.mp4", "flows"])
def test_a_video_that_changes_size_is_named(output, iofpl, tmp_path):
    parts = [
        videos.write(tmp_path / f"{size[0]}.ts", [shifted(n, *size) for n in range(3)])
        for size in ((90, 120), (60, 80))
    ]
    (tmp_path / "joined.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    message = iofpl("predict", tmp_path / "joined.ts", "-o", tmp_path / output, fails=True)
    assert "joined.ts changes size at frame 3, from 120×90 to 80×60" in message


def test_a_title_in_an_old_encoding_does_no_harm(tmp_path):
    path = videos.write(tmp_path / "a.mkv", videos.flat_frames(3))
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"L\xe4\xfcf"))
    assert videos.numbers(Video(path)) == [0, 1, 2]
