import struct
import zlib

import cv2
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from iofpl_jax import InputError, io
from iofpl_jax.io.images import as_frame
from iofpl_jax.io.listing import frames_in

RNG = np.random.default_rng(0)
FLOW = (RNG.integers(-30000, 30000, (5, 7, 2)) / 64).astype(np.float32)
RGB = RNG.integers(0, 256, (6, 8, 3), np.uint8)
FORMATS = [".flo", ".png", ".pfm", ".flo5", ".npy"]


@given(st.sampled_from(FORMATS), st.integers(1, 9), st.integers(1, 9), st.integers(0, 999))
def test_flow_round_trips_with_its_mask(tmp_path, suffix, height, width, seed):
    rng = np.random.default_rng(seed)
    flow, valid = rng.integers(-32768, 32768, (height, width, 2)) / 64, rng.random((height, width)) < 0.8
    io.write_flow(tmp_path / f"größe{suffix.upper()}", flow, valid)
    np.testing.assert_equal(io.read_flow(tmp_path / f"größe{suffix.upper()}"), (flow * valid[..., None], valid))


def test_opencv_and_we_read_each_others_files(tmp_path):
    ours, theirs = (str(tmp_path / name) for name in ("ours", "theirs"))
    kitti = np.dstack([np.ones((5, 7)), FLOW[..., ::-1] * 64 + 32768]).astype(np.uint16)
    for suffix, content in ((".flo", FLOW), (".png", kitti), (".pfm", np.dstack([0 * FLOW[..., 0], FLOW[..., ::-1]]))):
        io.write_flow(ours + suffix, FLOW)
        read = (
            cv2.readOpticalFlow(ours + suffix) if suffix == ".flo" else cv2.imread(ours + suffix, cv2.IMREAD_UNCHANGED)
        )
        np.testing.assert_array_equal(read, content)
        (cv2.writeOpticalFlow if suffix == ".flo" else cv2.imwrite)(theirs + suffix, content)
        np.testing.assert_array_equal(io.read_flow(theirs + suffix)[0], FLOW)

    disparity = abs(FLOW[..., 0]) / 4
    for suffix, content in ((".png", (disparity * 256).astype(np.uint16)), (".pfm", disparity)):
        io.write_disparity(ours + suffix, disparity)
        np.testing.assert_array_equal(cv2.imread(ours + suffix, cv2.IMREAD_UNCHANGED), content)
        cv2.imwrite(theirs + suffix, content)
        np.testing.assert_array_equal(io.read_disparity(theirs + suffix)[0], disparity)

    io.write_flow(ours + ".flo5", FLOW)
    with h5py.File(ours + ".flo5") as file:
        np.testing.assert_array_equal(file["flow"], FLOW)


def test_real_files(sample_data):
    path = sample_data / "chairs2/train/0000000-occ_weights_01.pfm"
    np.testing.assert_array_equal(io.read_disparity(path)[0], cv2.imread(str(path), cv2.IMREAD_UNCHANGED))
    path = sample_data / "chairs/data/00001_img1.ppm"
    np.testing.assert_array_equal(io.read_image(path), np.asarray(Image.open(path)))


def test_big_endian_pfm(tmp_path):
    (tmp_path / "a.pfm").write_bytes(b"Pf\r\n1 2\r\n1.0\r\n" + struct.pack(">2f", 3, 4))
    assert io.read_disparity(tmp_path / "a.pfm")[0].tolist() == [[4], [3]]


def test_zero_disparity_stays_valid(tmp_path):
    io.write_disparity(tmp_path / "a.png", [[0.0, 5.0]], [[True, False]])
    assert io.read_disparity(tmp_path / "a.png")[1].tolist() == [[True, False]]


def test_a_value_that_does_not_fit_is_reported_and_the_old_file_stays(tmp_path):
    io.write_flow(tmp_path / "a.png", FLOW)
    for write, name, values in (
        (io.write_flow, "a.png", np.full((1, 1, 2), 512.0)),
        (io.write_disparity, "a.png", [[256.0]]),
        (io.write_disparity, "a.png", [[-1.0]]),
        (io.write_flow, "a.flo", np.full((1, 1, 2), 2e9)),
        (io.write_disparity, "a.flo", [[1.0]]),
    ):
        with pytest.raises(InputError, match=name):
            write(tmp_path / name, values)
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]
    np.testing.assert_array_equal(io.read_flow(tmp_path / "a.png")[0], FLOW)


@pytest.mark.parametrize("name", [*(f"flow{suffix}" for suffix in FORMATS), "frame.png", "frame.jpg", "frame.ppm"])
@pytest.mark.parametrize("share", [0, 0.03, 0.5, 0.8])
def test_truncated_files_are_named(name, share, tmp_path, capfd):
    path, is_flow = tmp_path / name, name.startswith("flow")
    io.write_flow(path, FLOW) if is_flow else io.write_image(path, np.tile(RGB, (9, 9, 1)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"{name} is (empty|truncated)"):
        (io.read_flow if is_flow else io.read_image)(path)
    assert capfd.readouterr().err == ""


def png_claiming(side, depth):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR" + struct.pack(">IIB4B", side, side, depth, 2, 0, 0, 0)) + chunk(b"IDAT")


@pytest.mark.parametrize(
    ("name", "content", "read"),
    [
        ("a.flo", b"PIEH" + struct.pack("<ii", 2**30, 2**30), io.read_flow),
        ("a.flo", b"PIEH" + struct.pack("<ii", -5, 4), io.read_flow),
        ("a.pfm", b"PF\n99999 99999\n-1\n", io.read_flow),
        ("a.png", png_claiming(30000, 16), io.read_flow),
        ("a.png", png_claiming(30000, 8), io.read_image),
        ("a.ppm", b"P6 99999 99999 255\n", io.read_image),
    ],
)
def test_a_header_that_claims_a_huge_size(name, content, read, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name} claims a size"):
        read(tmp_path / name)


def test_a_picture_is_not_flow(tmp_path):
    io.write_image(tmp_path / "a.png", RGB)
    with pytest.raises(InputError, match=r"a.png is an 8-bit PNG"):
        io.read_flow(tmp_path / "a.png")


def test_frames_as_people_have_them(tmp_path):
    grey, image = RGB[..., :1].repeat(3, -1), Image.fromarray(RGB)
    Image.fromarray(RGB[..., 0]).save(tmp_path / "grey.PNG")
    image.convert("RGBA").save(tmp_path / "画像.png")
    image.quantize(256).save(tmp_path / "palette.png")
    cv2.imwrite(str(tmp_path / "deep.png"), RGB[..., ::-1].astype(np.uint16) * 257)
    Image.fromarray(RGB[..., 0].astype(np.uint16) * 257).save(tmp_path / "grey16.tif")
    (tmp_path / "odd.ppm").write_bytes(b"P6 # made by hand\n  8\t6\r\n#again\n255\r\n" + RGB.tobytes())
    (tmp_path / "deep.ppm").write_bytes(b"P6\n8 6\n65535\n" + (RGB.astype(np.uint16) * 257).astype(">u2").tobytes())
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(
            as_frame(path) * 255, grey if "grey" in path.name else RGB, atol=1e-3, err_msg=path.name
        )
    for array in (RGB / 255, RGB.astype(np.uint16) * 257, np.dstack([RGB, RGB[..., 0]]), image):
        np.testing.assert_allclose(as_frame(array), as_frame(RGB), atol=1e-6)


def test_sixteen_bits_are_kept(tmp_path):
    cv2.imwrite(str(tmp_path / "deep.png"), np.full((2, 2, 4), 1001, np.uint16))
    assert io.read_image(tmp_path / "deep.png").tolist() == np.full((2, 2, 3), 1001).tolist()


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(RGB).save(tmp_path / "plain.jpg")
    Image.fromarray(RGB).save(tmp_path / "turned.jpg", exif=exif)
    np.testing.assert_array_equal(
        io.read_image(tmp_path / "turned.jpg"), np.rot90(io.read_image(tmp_path / "plain.jpg"), -1)
    )


@pytest.mark.parametrize(
    ("array", "advice"),
    [
        (RGB.astype(float), "Divide by 255"),
        (RGB / 127 - 1, r"\[0, 1\]"),
        (RGB * np.nan, "NaN"),
        (RGB.astype(int), "int64"),
        (RGB.transpose(2, 0, 1), "channels last"),
        (RGB[None], "one image"),
    ],
)
def test_ambiguous_arrays_get_a_message(array, advice):
    with pytest.raises(InputError, match=advice):
        as_frame(array)


def test_folders_are_read_in_natural_order(tmp_path):
    for name in ("frame10.png", "frame9.PNG", "._frame9.png", ".DS_Store", "notes.txt"):
        (tmp_path / name).touch()
    assert [path.name for path in frames_in(tmp_path)] == ["frame9.PNG", "frame10.png"]


def test_convert(iofpl, tmp_path):
    io.write_flow(previous := tmp_path / "a.flo", FLOW)
    for suffix in FORMATS[::-1]:
        iofpl("convert", previous, previous := tmp_path / f"b{suffix}")
    assert previous.read_bytes() == (tmp_path / "a.flo").read_bytes()
    assert "overwrite" in iofpl("convert", previous, previous, fails=True)

    io.write_flow(previous, [[[4, 0], [-4, 0], [0, 0], [np.nan, 0]]])
    iofpl("convert", previous, tmp_path / "c.png", "--picture", "--scale", 4)
    np.testing.assert_allclose(
        io.read_image(tmp_path / "c.png")[0], [[255, 0, 0], [0, 197, 255], [255] * 3, [0] * 3], atol=2
    )
