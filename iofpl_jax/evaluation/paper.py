"""The paper's scores for full IOFPL after each stage (its tables 1 to 4 and its table on distillation)."""

from pathlib import Path

from iofpl_jax.data import Dataset
from iofpl_jax.evaluation.predictors import render_pass

# benchmark: {config: (EPE, Fl-all in percent, or None where the paper has none)}
_SCORES: dict[str, dict[str, tuple[float, float | None]]] = {
    "chairs2": {"chairs2": (1.168, 5.97), "chairs2:r8": (1.11, 5.76), "things:r8": (2.31, 8.6)},
    "things_subset": {
        "chairs2": (14.458, 23.01),
        "chairs2:r8": (12.97, 22.41),
        "things": (7.06, 12.29),
        "things:r8": (5.77, 11.48),
    },
    "sintel clean": {
        "chairs2": (3.26, 9.58),
        "things": (2.20, 5.41),
        "things:r8": (1.77, 4.88),
        "sintel": (1.43, 4.08),
        "sintel:r8": (1.19, 3.86),
    },
    "sintel final": {
        "chairs2": (5.560, 15.88),
        "things": (4.23, 11.05),
        "things:r8": (4.68, 11.40),
        "sintel": (0.82, 3.63),
        "sintel:r8": (0.79, 3.49),
    },
    "kitti2012": {
        "chairs2": (6.847, 35.47),
        "things": (2.52, None),
        "things:r8": (2.37, 8.65),
        "kitti": (0.73, None),
        "kitti:r8": (0.76, 1.84),
    },
    "kitti2015": {
        "chairs2": (16.87, 49.93),
        "things": (8.32, 20.33),
        "things:r8": (7.09, 18.93),
        "kitti": (1.17, 3.40),
        "kitti:r8": (1.14, 3.28),
    },
}
# How many pairs the paper scores; for Sintel, in each pass.
_PAIRS = {"chairs2": 640, "things_subset": 1000, "sintel": 1041, "kitti2012": 194, "kitti2015": 200}
_THINGS_LIST = "FlyingThings3D_flow_val"  # In the `lists` folder of HD³'s repository.


def benchmarks_in(dataset: Dataset, directions: int) -> list[str]:
    """The paper's benchmarks whose pairs, and no others, this score covers."""
    passes = sorted(set(map(render_pass, dataset.pair_names)) - {""})
    if dataset.task != "flow" or len(dataset) != _PAIRS.get(dataset.name, 0) * max(len(passes), 1):
        return []
    if dataset.name == "things_subset":
        same = Path(dataset.split).stem == _THINGS_LIST and directions == 2
    elif dataset.name == "chairs2":
        same = dataset.split == "val" and directions == 2
    else:
        same = set(dataset.split.split(":")) <= {"train", "all", "clean", "final"}
    return ([f"{dataset.name} {name}" for name in passes] or [dataset.name]) if same else []


def paper_scores(dataset: Dataset, directions: int) -> list[dict[str, str | float | None]]:
    """The paper's rows that were measured on the same pairs."""
    return [
        {"benchmark": benchmark, "config": config, "epe": epe, "fl_all": fl_all}
        for benchmark in benchmarks_in(dataset, directions)
        for config, (epe, fl_all) in _SCORES.get(benchmark, {}).items()
    ]
