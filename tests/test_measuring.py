"""Velocities as NetCDF, read back with xarray."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray

from benchmarks.known_motion import channel, channel_profile
from iofpl_jax import io
from iofpl_jax.viz.velocities import vorticity
from tests.test_predict import shifted

SIZE, PEAK, PIXEL, DT = (90, 120), 4.0, 5e-5, 4e-4


@pytest.fixture(autouse=True)
def inside(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for step in range(5):
        io.write_image(f"frames/{step}.png", shifted(step))


@pytest.mark.parametrize("source", ["shots", "dark floats.tif"])
def test_a_channel_over_a_still_bed_gives_its_velocities(iofpl, source):
    frames = channel(SIZE, 12, PEAK)
    for index, frame in enumerate(frames):
        io.write_image(f"shots/B{index // 2:04d}_{'ab'[index % 2]}.png", frame)
    tifffile.imwrite("dark floats.tif", 5000 - 7 * np.float32(frames), photometric="minisblack")
    command = ["predict", source, "-o", "velocity.nc", "--pairing", "double", "--pixel-size", PIXEL, "--dt", DT]
    truth = channel_profile(np.arange(SIZE[0]), SIZE[0], PEAK) * PIXEL / DT

    iofpl(*command)
    assert xarray.load_dataset("velocity.nc").u.mean() < 0.5 * truth.mean()
    iofpl(*command, "--remove-background")
    found = xarray.load_dataset("velocity.nc")
    assert found.u.dims == ("time", "y", "x") and found.u.shape == found.confidence.shape == (12, *SIZE)
    assert float(found.u.mean()) == pytest.approx(truth.mean(), rel=0.03)
    assert abs(found.u.mean(("time", "x")) - truth)[4:-4].max() < 0.03 * truth.max() > abs(found.v).mean()
    assert (found.u.units, found.x.units) == ("m s-1", "m") and "downwards" in found.v.long_name
    assert io.read_image("velocity_mean_field.png").std() > 10


def test_units_times_and_cells_follow_the_flow_files(iofpl):
    mask = np.zeros(SIZE, np.float32)
    mask[:22, :41] = 1
    io.write_image("mask.png", mask)
    common = ("predict", "frames", "--step", 2, "--mask", "mask.png", "-o")
    iofpl(*common, "flows", "--format", "npy")
    flows = np.array([np.load(f"flows/{start}.npy") for start in (0, 2)])
    iofpl(*common, "pixels.nc")
    found = xarray.load_dataset("pixels.nc")
    np.testing.assert_array_equal(np.stack([found.u, found.v], -1), flows)
    assert found.u.units == "1" and float(found.v.median()) == pytest.approx(4, abs=0.1)

    iofpl(*common, "metres.nc", "--pixel-size", 0.01, "--dt", 0.25, "--grid", 8)
    found = xarray.load_dataset("metres.nc")
    assert found.time.values.tolist() == [0, 0.5] and found.time.units == "s" and found.format_version == 1
    np.testing.assert_allclose(found.y, 0.035 + 0.08 * np.arange(11))
    np.testing.assert_allclose(found.v[1, 2, 5], np.nanmean(flows[1, 16:24, 40:48, 1]) * 0.01 / 0.5, rtol=1e-5)
    assert np.isnan(found.u[:, :3, :5]).all() and np.isnan(found.confidence).sum() == 2 * 3 * 5


def test_vorticity_is_positive_for_what_turns_anticlockwise_in_the_frames():
    y, x = np.indices((5, 7)) * 0.5
    right_side_goes_up = np.dstack([3 * y, -3 * x])
    np.testing.assert_allclose(vorticity(right_side_goes_up, 0.5), 6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o old.nc --dt 0.1", "both --pixel-size and --dt"),
        ("-o out --dt 0.1 --pixel-size 1", "Add -o velocity.nc"),
        ("-o old.nc --grid 91", "coarser than the frames"),
        ("-o old.nc --backward", "Drop --backward"),
        ("-o old.nc --format npy", "Drop --format"),
        ("-o old.nc --checkpoint stereo", "stereo model"),
        ("-o old.nc --mask missing.png", "missing.png"),
        ("-o old.nc --remove-background", "needs 5 pairs"),
        ("-o old.nc --pairing double", "an odd number"),
        ("-o old.nc", "4.png"),
    ],
)
def test_a_mistake_is_named_and_the_earlier_file_stays(iofpl, flags, message):
    Path("old.nc").write_bytes(b"earlier")
    if message == "4.png":
        io.write_image("frames/4.png", shifted(4)[:50])
    assert message in iofpl("predict", "frames", *flags.split(), fails=True)
    assert Path("old.nc").read_bytes() == b"earlier" and {path.name for path in Path().iterdir()} == {
        "frames",
        "old.nc",
    }
