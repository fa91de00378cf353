"""The figures and the picture of docs/measuring.md: a channel's velocities, and the error beside a mask.

python -m benchmarks.measuring SAMPLES PICTURE
"""

import shutil
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import xarray

import iofpl_jax
from benchmarks.known_motion import channel, channel_profile
from benchmarks.timing import print_header, print_row
from iofpl_jax import cli, io
from iofpl_jax.data import open_dataset

_SIZE, _SHOTS, _PEAK = (256, 384), 12, 6.0
_PIXEL, _DT = 5e-5, 4e-4


def score_channel(folder: Path, picture: str) -> None:
    for index, frame in enumerate(channel(_SIZE, _SHOTS, _PEAK)):
        io.write_image(folder / f"shots/B{index // 2:04d}_{'ab'[index % 2]}.png", frame)
    command = f"predict {folder}/shots -o {folder}/velocity.nc --pairing double --pixel-size {_PIXEL} --dt {_DT}"
    print_header("", "mean u (m/s)", "true mean", "error of a vector (m/s)")
    for flags in ("", "--remove-background"):
        assert cli.main(f"{command} --grid 4 {flags}".split()) == 0
        with xarray.open_dataset(folder / "velocity.nc") as found:
            truth = channel_profile(found.y / _PIXEL, _SIZE[0], _PEAK) * _PIXEL / _DT  # type: ignore[arg-type]
            figures = (found.u.mean(), truth.mean(), np.hypot(found.u - truth, found.v).mean())
            print_row(flags or "as they are", *(f"{float(figure):.4f}" for figure in figures))
    shutil.copy(folder / "velocity_mean_field.png", picture)


def score_mask(samples: str) -> None:
    estimator = iofpl_jax.load()
    print_header("EPE (px) within 10 px of the mask", "nothing hidden", "painted black", "`mask=`")
    sets = {"Middlebury": ("middlebury", samples), "particles": ("list", f"{samples}/harder/particles.txt")}
    for name, source in sets.items():
        dataset, rows = open_dataset(*source), []
        for pair in (dataset[index] for index in range(len(dataset))):
            (height, width), frames = pair.frame1.shape[:2], (pair.frame1, pair.frame2)
            ignored = cv2.circle(np.zeros((height, width), np.uint8), (width // 3, height // 3), height // 7, 1, -1)
            ignored[-height // 3 : -height // 5, width // 2 : -width // 8] = 1
            beside = cv2.dilate(ignored, np.ones((21, 21))) > ignored
            black = [frame * (1 - ignored[..., None]) for frame in frames]
            results = estimator(*frames), estimator(*black), estimator(*frames, mask=ignored)
            rows.append([np.nanmean(np.linalg.norm(result.flow - pair.flow, axis=-1)[beside]) for result in results])
        print_row(f"{name}, {len(rows)} pairs", *(f"{error:.3f}" for error in np.mean(rows, 0)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        score_channel(Path(scratch), sys.argv[2])
    score_mask(sys.argv[1])
