"""Submissions for the Sintel and KITTI servers."""

import logging
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from tqdm.auto import tqdm

from iofpl_jax import io
from iofpl_jax.data import Dataset
from iofpl_jax.evaluation.scoring import read_ahead
from iofpl_jax.inference import Estimator, Result
from iofpl_jax.io import kitti
from iofpl_jax.io.files import replacing
from iofpl_jax.io.flow import write_field
from iofpl_jax.io.paths import check_replaceable

_log = logging.getLogger(__name__)

_KITTI_2015_FOLDERS = {"flow": "flow/", "stereo": "disp_0/"}


def write_submission(estimator: Estimator, dataset: Dataset, output: Path) -> Path:
    """Returns what was written: Sintel's folder, or KITTI's zip file (inside `output`, if that is no .zip)."""
    if dataset.name == "sintel":
        _write_sintel(estimator, dataset, output)
        return output
    archive = output if output.suffix.lower() == ".zip" else output / f"{dataset.name}_{dataset.task}.zip"
    _write_kitti(estimator, dataset, archive)
    return archive


def _results(estimator: Estimator, dataset: Dataset) -> Iterator[tuple[Path, Result]]:
    for sample in tqdm(read_ahead(dataset, range(len(dataset))), total=len(dataset), unit="pair", disable=None):
        yield Path(sample.name), estimator(sample.frame1, sample.frame2)


def _write_sintel(estimator: Estimator, dataset: Dataset, folder: Path) -> None:
    def file_for(name: Path) -> Path:
        return folder.joinpath(*name.parts[-3:-1], f"{name.name.replace('_', '')}.flo")

    for name in map(Path, dataset.pair_names):
        check_replaceable(file_for(name))
    for name, result in _results(estimator, dataset):
        io.write_flow(file_for(name), result.flow)


def _write_kitti(estimator: Estimator, dataset: Dataset, path: Path) -> None:
    folder = _KITTI_2015_FOLDERS[dataset.task] if dataset.name == "kitti2015" else ""
    with (
        replacing(path, slowly=True) as temporary,
        zipfile.ZipFile(temporary, "w") as archive,
        tempfile.TemporaryDirectory() as scratch,
    ):
        for name, result in _results(estimator, dataset):
            field = result.flow if dataset.task == "flow" else result.disparity[..., None]
            storable = field.clip(*kitti.RANGES[field.shape[-1]])
            if clipped := (storable != field).any(-1).sum():
                _log.warning("%s: %d pixels lie beyond what a KITTI PNG holds, and were clipped.", name, clipped)
            write_field(file := Path(scratch, f"{name.name}.png"), storable)
            archive.write(file, f"{folder}{file.name}")
