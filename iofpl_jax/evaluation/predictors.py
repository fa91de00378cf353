"""Where the flow to be scored comes from: a model, or another method's files."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from iofpl_jax.data import Dataset, Sample
from iofpl_jax.data.layouts import LAYOUTS
from iofpl_jax.data.reading import PairFiles, disparity_to_flow
from iofpl_jax.data.sample import Flow
from iofpl_jax.errors import InputError
from iofpl_jax.inference import Estimator, Result
from iofpl_jax.inference.views import warn_if_out_of_reach
from iofpl_jax.io.files import PathLike, local_path
from iofpl_jax.io.flow import FORMATS, Field, known_pixels, read_field
from iofpl_jax.io.images import check_same_size

Predictor = Callable[[Sample, bool], Flow | None]
"""A sample's forward flow or, given True, its backward flow; None if there is no backward prediction."""


def predictor(method: Estimator | PathLike, dataset: Dataset) -> Predictor:
    return (
        model_predictor(method, dataset)
        if isinstance(method, Estimator)
        else PredictionFiles(local_path(method), dataset)
    )


def model_predictor(estimator: Estimator, dataset: Dataset) -> Predictor:
    if estimator.config.task != dataset.task:
        raise InputError(
            f"This checkpoint is a {estimator.config.task} model, but the task is {dataset.task}. "
            f"Give a {dataset.task} checkpoint."
        )

    latest: tuple[Sample, Result] | None = None

    def predict(sample: Sample, backward: bool) -> Flow:
        nonlocal latest
        if latest is None or latest[0] is not sample:
            warn_if_out_of_reach(estimator.config, sample.flow)
            latest = sample, estimator(sample.frame1, sample.frame2)
        return latest[1].backward if backward else latest[1].flow

    return predict


class PredictionFiles:
    """A folder that mirrors the ground truth's, from the dataset's root or any folder below it, in any format."""

    def __init__(self, folder: Path, dataset: Dataset) -> None:
        if not folder.is_dir():
            raise InputError(f"The predictions folder {folder} does not exist. Check the path.")
        self._folder, self._dataset = folder, dataset
        self._owners: dict[Path, str] = {}
        self._has_backward: bool | None = None
        files = dataset.source if isinstance(dataset.source, PairFiles) else None
        self._own_files = (
            {(files.folder / file).resolve() for pair in files.pairs for file in pair.files.values()}
            if files
            else set()
        )

    def __call__(self, sample: Sample, backward: bool) -> Flow | None:
        default = f"{sample.name}_backward.flo" if backward else f"{sample.name}.flo"
        truth = sample.files.get("backward" if backward else "truth", default)
        path = self._find(Path(truth), render_pass(sample.name))
        if path is None and self._dataset.name == "list":  # As `iofpl predict` names a list's results.
            path = self._find(Path(default), "")
        if backward and self._has_backward is None:
            self._has_backward = path is not None
        if backward and not self._has_backward:
            return None
        if path is None:
            raise InputError(
                f"{self._folder} has no prediction for {truth}. It must mirror the ground-truth folder, "
                f"with any of the extensions {', '.join(FORMATS)}. The dataset's own files do not count."
            )
        if self._owners.setdefault(path, truth) != truth:
            raise InputError(f"{path} would stand for both {self._owners[path]} and {truth}. Keep the subfolders.")

        field = self._read(path, sample)
        check_same_size(field, sample.frame1, path, sample.name)
        wanted = sample.backward if backward else sample.flow
        if wanted is not None and (gaps := known_pixels(wanted) & ~known_pixels(field)).any():
            raise InputError(f"{path} leaves {gaps.sum()} pixels unknown that have ground truth. Fill them in.")
        return field

    def _read(self, path: Path, sample: Sample) -> Field:
        if self._dataset.task == "stereo":
            disparity = read_field(path, 1)
            # Some methods store −disparity. That can be told only where the truth has one sign.
            has_one_sign = sample.flow is None or not (sample.flow[..., 0] > 0).any()
            return disparity_to_flow(-disparity if has_one_sign and np.nansum(disparity) < 0 else disparity)
        flow, layout = read_field(path, 2), LAYOUTS.get(self._dataset.name)
        step = layout.truth_step if layout and len(flow) > len(sample.frame1) else 1
        return flow[::step, ::step]

    def _find(self, truth: Path, subfolder: str) -> Path | None:
        parts = truth.parts[1:] if truth.is_absolute() else truth.parts
        suffixes = [truth.suffix, *FORMATS, *map(str.upper, FORMATS)]
        candidates = (
            base.joinpath(*parts[start:]).with_suffix(suffix)
            for base in dict.fromkeys([self._folder / subfolder, self._folder])
            for start in range(len(parts))
            if ".." not in parts[start:]
            for suffix in suffixes
        )
        return next((path for path in candidates if path.is_file() and path.resolve() not in self._own_files), None)


def render_pass(pair_name: str) -> str:
    """`clean` or `final` for Sintel and Things, whose passes share their ground truth; else empty."""
    folders = set(pair_name.split("/")[:-1])
    return next((name for name in ("clean", "final") if folders & {name, f"frames_{name}pass"}), "")
