"""Flow as a series of measured velocities, with CF units. docs/measuring.md describes the file."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from iofpl_jax import __version__
from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.inference import Result
from iofpl_jax.io.netcdf import Variable, series_writer
from iofpl_jax.viz.velocities import plot_mean_field

FORMAT_VERSION = 1

Fields = Float[np.ndarray, "height width channels"]


@dataclass(frozen=True)
class Calibration:
    pixel_size: float | None = None
    """Metres."""
    dt: float | None = None
    """Seconds from one frame to the next."""
    grid: int = 1
    """Pixels on a cell's side."""

    def __post_init__(self) -> None:
        if (self.pixel_size is None) != (self.dt is None):
            raise InputError("Velocities in m/s need both --pixel-size and --dt. A video's own rate is not used.")

    def check(self, clip: Clip) -> None:
        """That one time and one length hold for all of it."""
        skips = [f"{video.path} skips time after frame {video.gaps[0]}" for video in clip.videos if video.gaps]
        if self.dt and (skip := next(iter(skips), clip.skip)):
            raise InputError(
                f"{skip}, so one --dt does not hold for every pair. Measure each unbroken part alone, or state "
                "the pairs in a list file."
            )
        if self.pixel_size and (video := next((each for each in clip.videos if each.pixel_aspect != 1), None)):
            raise InputError(
                f"The pixels of {video.path} are {float(video.pixel_aspect):.4g} times as wide as high, so one "
                "--pixel-size does not hold for u and v. Scale it to square pixels first."
            )

    @property
    def units(self) -> tuple[str, str]:
        """Of a length and of a velocity, as a plot shows them."""
        return ("m", "m/s") if self.dt else ("px", "px")


@contextlib.contextmanager
def velocity_writer(
    path: Path, picture: Path, size: tuple[int, int], pairing: Pairing, calibration: Calibration
) -> Iterator[Callable[[Result], None]]:
    """Yields a function that appends a result. At the end, the mean field is drawn into `picture`."""
    cell, pixel, dt = calibration.grid, calibration.pixel_size or 1.0, calibration.dt
    if cell > min(size):
        raise InputError(f"--grid {cell} is coarser than the frames, which are {size[1]}×{size[0]}.")
    axes = {
        name: (np.arange(side // cell) * cell + (cell - 1) / 2) * pixel for name, side in zip("yx", size, strict=True)
    }
    speed = pixel / (dt * pairing.gap) if dt else 1.0
    interval = dt * pairing.step if dt and not pairing.is_double else None
    total, count = np.zeros((2, len(axes["y"]), len(axes["x"]), 2))
    attributes = {"source": f"iofpl-jax {__version__}", "format_version": FORMAT_VERSION}
    attributes |= {"pixel_size": np.float64(pixel), "dt": np.float64(dt)} if dt else {}
    attributes |= {"pairing": pairing.kind or "consecutive", "step": pairing.step, "grid": cell}

    with series_writer(path, _variables(bool(dt), bool(interval)), axes, attributes) as write:

        def append(result: Result) -> None:
            velocity = _cell_means(result.flow, cell) * np.float32(speed)
            time = result.position * interval if interval else result.position * pairing.step
            record = {"time": np.array(time, np.float64), "u": velocity[..., 0], "v": velocity[..., 1]}
            if result.confidence is not None:
                known = np.where(np.isnan(result.flow[..., :1]), np.nan, result.confidence[..., None])
                record["confidence"] = _cell_means(known, cell)[..., 0]
            write(record)
            total[:] += np.nan_to_num(velocity)
            count[:] += np.isfinite(velocity)

        yield append
    plot_mean_field(total / np.where(count, count, np.nan), cell * pixel, pixel, calibration.units, picture)


def _cell_means(fields: Fields, cell: int) -> Fields:
    """Over each whole cell's known pixels. A cell is unknown if most of them are."""
    rows, columns = (side // cell for side in fields.shape[:2])
    cells = fields[: rows * cell, : columns * cell].reshape(rows, cell, columns, cell, -1)
    known = np.isfinite(cells).sum((1, 3))
    return (np.nansum(cells, (1, 3)) / np.where(2 * known >= cell**2, known, np.nan)).astype(np.float32)


def _variables(is_calibrated: bool, is_timed: bool) -> dict[str, Variable]:
    length, speed, unit = ("m", "m s-1", "") if is_calibrated else ("1", "1", ", in pixels")
    motion = "velocity" if is_calibrated else "displacement"
    time = "time of the pair's first frame" if is_timed else "number of the pair"

    def field(long_name: str, units: str) -> Variable:
        return Variable(("time", "y", "x"), {"long_name": long_name, "units": units, "_FillValue": np.float32("nan")})

    # No `axis` attributes: ParaView would take x and y for longitude and latitude, and draw a sphere.
    return {
        "time": Variable(("time",), {"long_name": time, "units": "s" if is_timed else "1"}),
        "y": Variable(("y",), {"long_name": f"distance down from the first row{unit}", "units": length}),
        "x": Variable(("x",), {"long_name": f"distance from the first column{unit}", "units": length}),
        "u": field(f"{motion} along x{unit}, positive to the right in the frames", speed),
        "v": field(f"{motion} along y{unit}, positive downwards in the frames", speed),
        "confidence": field("confidence of the model, from 0 to 1", "1"),
    }
