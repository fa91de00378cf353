"""Opening a dataset by name: synthetic scenes, a raw download, a list file or prepared records."""

from dataclasses import dataclass
from pathlib import Path

from iofpl_jax.data import prepared
from iofpl_jax.data.finding import Pair, find_pairs, listed_among, listed_pairs
from iofpl_jax.data.layouts import LAYOUTS, layout_of
from iofpl_jax.data.reading import PairFiles
from iofpl_jax.data.sample import Sample, Source, Task
from iofpl_jax.data.splits import select
from iofpl_jax.data.synthetic import SceneConfig, SyntheticScenes
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, local_path


@dataclass(frozen=True)
class Dataset:
    """One split of a dataset, as from `open_dataset`: a sequence of `Sample`.

    Attributes:
        name, split, task: as they were given.
        source: reads the samples.
        sparse: whether the ground truth has holes, as KITTI's has.
        labelled: whether every pair has ground truth.
        has_backward: whether any has backward flow.
        pair_names: empty for synthetic scenes.

    >>> scenes = open_dataset("synthetic", split="val")
    >>> len(scenes), scenes.labelled
    (64, True)
    """

    name: str
    split: str
    task: Task
    source: Source
    sparse: bool
    labelled: bool
    has_backward: bool
    pair_names: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Sample:
        return self.source[index]


def has_validation_split(name: str) -> bool:
    return name not in LAYOUTS or "val" in LAYOUTS[name].variants[0]


def open_dataset(
    name: str, root: PathLike = "", split: str = "", *, task: Task = "flow", scenes: SceneConfig = SceneConfig()
) -> Dataset:
    """Open a split of a dataset.

    Args:
        name: `synthetic`, `list`, or a public dataset.
        root: the unpacked download or its parent, a folder of prepared data, or a list file.
        split: words such as `train`, `val`, `all` or `final:fold1of3`, or a list file whose paths start
            from `root`. By default `val` where there is one, else `all`.
        task: `flow` or `stereo`.
        scenes: the settings of `synthetic`.

    >>> _ = Path("pairs.txt").write_text("a.png b.png")
    >>> open_dataset("list", "pairs.txt")[0].frame1.shape
    (32, 48, 3)
    """
    split = str(split) or ("val" if has_validation_split(name) and not local_path(root).is_file() else "all")
    if name == "synthetic":
        return Dataset(name, split, task, SyntheticScenes(scenes, split, task), False, True, task == "flow")

    layout, folder = layout_of(name, task), existing_root(name, root)
    source: Source
    if records := prepared.find(name, folder, task):
        index = prepared.read_index(records)
        pairs = listed_among(local_path(split), index) if Path(split).suffix else select(name, index, split)
        source = prepared.PreparedPairs(records, index, pairs)
    else:
        folder, pairs = raw_pairs(name, folder, split, task)
        source = PairFiles(folder, pairs, layout, task)
    return Dataset(
        name,
        split,
        task,
        source,
        sparse=any(is_sparse(name, pair.files) for pair in pairs),
        labelled=all("truth" in pair.files for pair in pairs),
        has_backward=any("backward" in pair.files for pair in pairs),
        pair_names=frozenset(pair.name for pair in pairs),
    )


def is_sparse(name: str, files: dict[str, str]) -> bool:
    return LAYOUTS[name].sparse or files.get("truth", "").lower().endswith(".png")


def existing_root(name: str, root: PathLike) -> Path:
    if not str(root):
        raise InputError(f"The dataset {name} needs its folder: give --root, or --config.data.root in training.")
    if not local_path(root).exists():
        raise InputError(f"The root of {name}, {root}, does not exist. Check the path.")
    return local_path(root)


def raw_pairs(name: str, root: Path, split: str | None, task: Task) -> tuple[Path, list[Pair]]:
    """The folder that the pairs' paths start from, and the pairs of `split`, or all if it is None."""
    layout = layout_of(name, task)
    if split and Path(split).suffix:
        return listed_pairs(root / split if (root / split).is_file() else local_path(split), root, layout, task)
    if root.is_file():
        folder, pairs = listed_pairs(root, root.parent, layout, task)
    elif name == "list":
        raise InputError(f"{root} is a folder. Give the list file as the root, or as the split with this root.")
    else:
        folder, pairs = find_pairs(name, root, task)
    return folder, pairs if split is None else select(name, pairs, split)
