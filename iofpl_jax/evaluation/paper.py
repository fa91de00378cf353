"""The paper's scores, from all of its tables, and the pairs that they were measured on."""

from pathlib import Path
from typing import NamedTuple

from iofpl_jax.data import Dataset, open_dataset
from iofpl_jax.evaluation.predictors import render_pass
from iofpl_jax.io.files import PathLike, local_path

BENCHMARKS = ("chairs2", "things_subset", "sintel final", "sintel clean", "kitti2012", "kitti2015")
THINGS_LIST = "FlyingThings3D_flow_val.txt"  # In the `lists` folder of HD³'s repository.

# Each config's EPE/Fl-all on those benchmarks, in their order. Where two tables differ in rounding, the longer figure.
_TABLE = """
chairs:zoo                             1.439/7.17  20.973/33.21 5.850/14.03  3.70/8.56  12.604/49.13 22.67/57.07
chairs2:baseline                       1.422/6.99  17.743/26.72 6.273/15.24  3.90/10.04 8.725/34.67  20.98/50.27
chairs2:baseline+stop                  1.215/6.23  19.094/26.84 5.774/15.89  3.72/10.51 9.469/44.58  19.07/53.65
chairs2:baseline+stop+cues             1.216/6.24  16.294/26.25 6.033/16.26  3.43/9.98  7.879/43.92  17.97/51.14
chairs2:baseline+stop+sample           1.208/6.192 17.161/24.75 6.074/15.61  3.70/9.96  8.673/45.29  17.42/51.23
chairs2:baseline+stop+sample+cues      1.186/6.156 19.616/28.51 7.420/15.99  3.61/9.39  6.672/32.59  16.23/47.56
chairs2:no-lmp                         1.184/6.15  15.136/25.00 5.625/16.35  3.38/9.97  8.144/41.59  17.13/52.51
chairs2:baseline+stop+lmp              1.193/6.02  44.068/40.38 12.529/17.85 5.48/10.95 8.778/42.37  19.08/51.13
chairs2:no-sad                         1.170/5.98  15.752/24.26 5.943/16.27  3.55/9.91  7.742/35.78  18.75/49.67
chairs2                                1.168/5.97  14.458/23.01 5.560/15.88  3.26/9.58  6.847/35.47  16.87/49.93

things:baseline                        -           12.52/18.06  13.38/16.23  3.06/6.39
things:baseline+stop                   -           7.98/13.41   4.06/10.62   1.86/5.11
things                                 -           7.06/12.29   4.23/11.05   2.20/5.41  2.52/        8.32/20.33
things:r8                              2.31/8.6    5.77/11.48   4.68/11.40   1.77/4.88  2.37/8.65    7.09/18.93
sintel:baseline                        -           19.89/27.03  1.07/4.61    1.58/4.67
sintel:baseline+stop                   -           13.80/20.87  0.84/3.79    1.43/4.19
sintel                                 -           14.19/20.98  0.82/3.63    1.43/4.08
sintel:r8                              -           11.80/19.12  0.79/3.49    1.19/3.86

kitti:baseline                         11.23/24.0  61.34/47.7   26.77/23.7   -          0.85/2.35    1.38/4.41
kitti                                  -           -            -            -          0.73/        1.17/3.40
kitti:r8+no-distill                    9.77/36.8   27.92/46.2   9.36/21.5    -          0.77/1.91    1.18/3.58
kitti:r8                               6.29/24.7   27.57/38.0   9.39/18.9    -          0.76/1.84    1.14/3.28

chairs2:baseline+stop+sample+density           1.217/6.271
chairs2:baseline+stop+sample+forward-backward  1.202/6.171

chairs2:no-sample+no-lmp               1.20/6.18   14.84/25.25
chairs2:no-sample+no-lmp+r8            1.16/5.96   14.20/24.18
chairs2:no-lmp+r6                      1.16/6.02   13.92/24.13
chairs2:no-lmp+r8                      1.17/5.97   13.46/23.52
chairs2:no-lmp+r10                     1.15/5.92   15.06/23.44
chairs2:no-sample                      1.17/6.00   14.12/23.47
chairs2:no-sample+r8                   1.13/5.81   13.49/23.07
chairs2:r6                             1.14/5.86   13.41/23.05
chairs2:r8                             1.11/5.76   12.97/22.41
chairs2:r10                            1.11/5.78   12.78/22.10
"""
# On the test sets, which only the benchmarks' servers can score.
TEST_SCORES = {
    "sintel": "an EPE of 4.39 on the clean pass, and 4.22 on the final one",
    "sintel:r8": "an EPE of 3.58 on the clean pass, and 4.01 on the final one",
    "kitti": "an EPE of 1.2 and an Out-Noc of 2.29% in 2012, and an Fl-all of 6.52% in 2015",
    "kitti:r8": "an EPE of 1.2 and an Out-Noc of 2.25% in 2012, and an Fl-all of 6.35% in 2015",
}
# How many pairs the paper scores; for Sintel, in each pass.
_PAIRS = {"chairs2": 640, "things_subset": 1000, "sintel": 1041, "kitti2012": 194, "kitti2015": 200}


class Figures(NamedTuple):
    """As the paper prints them. Fl-all is in percent, and empty where it has none."""

    epe: str
    fl_all: str


SCORES = {
    config: {name: Figures(*cell.split("/")) for name, cell in zip(BENCHMARKS, cells, strict=False) if cell != "-"}
    for config, *cells in filter(None, map(str.split, _TABLE.splitlines()))
}


def open_benchmark(benchmark: str, root: PathLike) -> Dataset:
    """Things has the paper's pairs only if HD³'s list of them lies in `root`."""
    name, _, render = benchmark.partition(" ")
    things = THINGS_LIST if (local_path(root) / THINGS_LIST).is_file() else "val"
    split = {"chairs2": "val", "things_subset": things, "sintel": f"train:{render}"}.get(name, "train")
    return open_dataset(name, root, split)


def benchmarks_in(dataset: Dataset, directions: int | None = None) -> list[str]:
    """The paper's benchmarks whose pairs, and no others, this score covers. A model gives all `directions`."""
    passes, directions = sorted({*map(render_pass, dataset.pair_names)} - {""}), directions or 1 + dataset.has_backward
    if dataset.task != "flow" or len(dataset) != _PAIRS.get(dataset.name, 0) * max(len(passes), 1):
        return []
    if dataset.name == "things_subset":
        same = Path(dataset.split).stem == Path(THINGS_LIST).stem and directions == 2
    elif dataset.name == "chairs2":
        same = dataset.split == "val" and directions == 2
    else:
        same = set(dataset.split.split(":")) <= {"train", "all", "clean", "final"}
    return ([f"{dataset.name} {name}" for name in passes] or [dataset.name]) if same else []


def paper_scores(dataset: Dataset, directions: int) -> list[dict[str, str | float | None]]:
    """The rows of the paper's full models that were measured on the same pairs."""
    return [
        {"benchmark": name, "config": config, "epe": float(found.epe), "fl_all": float(found.fl_all or 0) or None}
        for name in benchmarks_in(dataset, directions)
        for config, row in SCORES.items()
        if config.partition(":")[2] in ("", "r8") and (found := row.get(name))
    ]
