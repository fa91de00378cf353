"""Picture files as microscopes, phones and scripts write them."""

import sys

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageOps

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.data import open_dataset
from iofpl_jax.footage.opening import open_clip
from iofpl_jax.io.images import as_frame
from tests.test_predict import shifted

PAIR = np.array([shifted(0), shifted(1)])
DEEP = np.uint16(PAIR) * 257 - (PAIR > 0)


def second_frame(path):
    return next(open_clip([path]).pairs()).second


@pytest.mark.parametrize(
    "options",
    [
        {"bigtiff": True, "byteorder": ">"},
        {"planarconfig": "separate"},
        {"compression": "lzw", "predictor": True},
        {"compression": "zlib", "tile": (32, 32), "planarconfig": "separate"},
        {"ome": True, "metadata": {"axes": "TYXS"}},
        {"metadata": None},
    ],
    ids=str,
)
def test_every_layout_of_a_tiff_gives_its_values(options, tmp_path):
    stored = np.moveaxis(DEEP, -1, 1) if "planarconfig" in options else DEEP
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", **options)
    np.testing.assert_array_equal(second_frame(tmp_path / "a.tif"), DEEP[1])


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA", "CMYK", "YCbCr"])
@pytest.mark.parametrize("orientation", [1, 7])
def test_tiffs_that_pillow_wrote_read_as_it_reads_them(mode, orientation, tmp_path):
    Image.fromarray(PAIR[0]).convert(mode).save(tmp_path / "a.tif", tiffinfo={274: orientation}, compression="tiff_lzw")
    with Image.open(tmp_path / "a.tif") as stored:
        np.testing.assert_array_equal(io.read_image(tmp_path / "a.tif"), ImageOps.exif_transpose(stored).convert("RGB"))


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        ("i2", 100, -12000),
        ("i2", 1, -3),
        ("i4", 10**6, 0),
        ("u4", 10**6, 0),
        ("f4", 1 / 255, 0),
        ("f4", 17.3, -900),
        ("f8", 1e-9, 0),
    ],
)
def test_signed_and_float_tiffs_give_the_flow_of_their_picture(dtype, gain, offset, iofpl, tmp_path):
    grey = np.float64(PAIR[..., 1])
    grey[0] = np.maximum(grey[0], 3)  # Then one frame alone has negative values, but both need one mapping.
    frames, expected = (grey * gain + offset).astype(dtype), iofpl_jax.load()(*np.uint8(grey)).flow
    tifffile.imwrite(tmp_path / "stack.tif", frames)
    for name, frame in zip("ab", frames, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    (tmp_path / "pairs.txt").write_text("a.tif b.tif")
    iofpl("predict", tmp_path / "stack.tif", "-o", tmp_path / "flow.flo", "--arrows")
    sample = open_dataset("list", tmp_path / "pairs.txt")[0]
    for flow in (
        io.read_flow(tmp_path / "flow.flo")[0],
        iofpl_jax.load()(tmp_path / "a.tif", tmp_path / "b.tif").flow,
        iofpl_jax.load()(sample.frame1, sample.frame2).flow,
    ):
        assert abs(flow - expected).mean() < 0.03


def test_a_tiff_with_nan_is_named(iofpl, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.float32([np.zeros((9, 9)), np.full((9, 9), np.nan)]))
    assert "second frame of pair 000000 holds nothing but NaN" in iofpl("predict", tmp_path / "a.tif", fails=True)


def test_a_deep_colour_stack_is_opened_once(tmp_path, monkeypatch):
    """Opening it anew for each page takes quadratic time."""
    tifffile.imwrite(tmp_path / "a.tif", np.tile(DEEP[:, :4, :4], (20, 1, 1, 1)), photometric="rgb")
    clip, openings, original = open_clip([tmp_path / "a.tif"]), [], tifffile.TiffFile.__init__
    monkeypatch.setattr(tifffile.TiffFile, "__init__", lambda *given, **more: openings.append(original(*given, **more)))
    assert len([*clip.pairs()]) == 39 and len(openings) == 1


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((5, 2), {}, "interleaves 2 steps of an unnamed axis and 5"),
        ((3, 2), {"imagej": True, "metadata": {"axes": "TZYX"}}, "2 slices and 3 frames"),
        ((5,), {"ome": True, "metadata": {"axes": "CYX"}}, "5 channels"),
    ],
)
def test_pages_that_do_not_follow_each_other_in_time_are_refused(shape, options, message, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((*shape, 8, 8), np.uint8), **options)
    with pytest.raises(InputError, match=message):
        open_clip([tmp_path / "a.tif"])


def test_positions_are_not_joined_but_pages_written_one_by_one_are(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for _ in range(2):
            file.write(np.zeros((5, 8, 8), np.uint8), metadata={"axes": "TYX"})
    with pytest.raises(InputError, match="2 positions"):
        open_clip([tmp_path / "a.ome.tif"])
    for frame in PAIR:
        tifffile.imwrite(tmp_path / "b.tif", frame, append=True)
    np.testing.assert_array_equal(second_frame(tmp_path / "b.tif"), PAIR[1])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_sixteen_bits_are_turned_as_eight_are(orientation, tmp_path):
    exif, grey = Image.Exif(), PAIR[0, ..., 0]
    exif[274] = orientation
    Image.fromarray(grey).save(tmp_path / "shallow.png", exif=exif)
    Image.fromarray(np.uint16(grey) * 257).save(tmp_path / "deep.png", exif=exif)
    tifffile.imwrite(tmp_path / "deep.tif", np.uint16(grey) * 257, extratags=[(274, "H", 1, orientation, False)])
    expected = np.atleast_3d(ImageOps.exif_transpose(Image.open(tmp_path / "shallow.png"))).repeat(3, -1) / 255
    for source in (tmp_path / "deep.png", tmp_path / "deep.tif", Image.open(tmp_path / "deep.png")):
        np.testing.assert_allclose(as_frame(source), expected, atol=1e-6)


@pytest.mark.parametrize("frame", [PAIR[0], DEEP[0]], ids=["8 bits", "10 bits"])
def test_heic_is_read_upright(frame, tmp_path, monkeypatch):
    Image.init()
    monkeypatch.setattr(Image, "ID", [name for name in Image.ID if name != "HEIF"])  # imageio teaches it to Pillow.
    exif = Image.Exif()
    exif[274] = 6
    mode = "RGB" if frame.dtype == np.uint8 else "RGB;16"
    picture = pillow_heif.from_bytes(mode, (120, 90), frame.tobytes())
    picture.save(tmp_path / "IMG_1.HEIC", quality=-1, chroma=444, exif=exif.tobytes())
    assert abs(as_frame(tmp_path / "IMG_1.HEIC") - np.rot90(as_frame(frame), -1)).mean() < 0.01


def test_heic_without_its_extra_says_how_to_get_it(tmp_path, monkeypatch):
    pillow_heif.from_pillow(Image.fromarray(PAIR[0])).save(tmp_path / "a.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"a.heic needs.*\[heic\]"):
        io.read_image(tmp_path / "a.heic")
