"""The sets of real pairs on which the shipped models are scored."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from iofpl_jax.data import Dataset, Sample, open_dataset
from iofpl_jax.inference import Result
from iofpl_jax.io import read_image

_DOWNLOADS = {"kitti": "kitti2015", "middlebury": "middlebury", "chairs": "chairs"}
_LISTS = ("sintel", "kitti", "particles", "stereo", "indoors")
STEREO_SETS = ("stereo", "indoors")

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]


def real_sets(root: str) -> dict[str, list[Sample]]:
    """Every pair with ground truth in the downloads under `root`, and in list files such as harder/sintel.txt."""
    sets = {name: pairs_of(open_dataset(dataset, root, "all")) for name, dataset in _DOWNLOADS.items()}
    for path in (path for name in _LISTS for path in Path(root).glob(f"harder/{name}.txt")):
        dataset = open_dataset("list", str(path), "all", task="stereo" if path.stem in STEREO_SETS else "flow")
        sets.setdefault(path.stem, []).extend(_with_previous(pair, path.parent) for pair in pairs_of(dataset))
    return sets


def _with_previous(pair: Sample, folder: Path) -> Sample:
    """NAME_0.png is the frame before NAME_1.png."""
    path = folder / pair.files["frame1"].replace("_1.png", "_0.png")
    return replace(pair, previous=read_image(path)) if path.stem.endswith("_0") and path.is_file() else pair


def pairs_of(dataset: Dataset) -> list[Sample]:
    return [dataset[index] for index in range(len(dataset))]


def errors(flow: Float[np.ndarray, "height width 2"], sample: Sample, stereo: bool) -> Float[np.ndarray, "pixels"]:
    """Of the pixels with ground truth. Disparity is the horizontal flow alone."""
    assert sample.flow is not None
    return np.linalg.norm((flow - sample.flow)[..., : 2 - stereo], axis=-1)[np.isfinite(sample.flow[..., 0])]


def flow_of(predict: Callable[..., Result]) -> Method:
    return lambda *frames: predict(*frames).flow


def mean_error(method: Method, name: str, pairs: list[Sample]) -> float:
    """The EPE on the set of that name: for each pair, and then averaged."""
    return float(np.mean([errors(method(s.frame1, s.frame2), s, name in STEREO_SETS).mean() for s in pairs]))


def mean_errors(predict: Callable[..., Result], sets: dict[str, list[Sample]]) -> dict[str, float]:
    """A flow model's EPE on each set of flow pairs."""
    return {name: mean_error(flow_of(predict), name, pairs) for name, pairs in sets.items() if name not in STEREO_SETS}
