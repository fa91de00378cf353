"""What to train on, and opening it."""

from dataclasses import dataclass

from iofpl_jax.data.augment import AugmentConfig
from iofpl_jax.data.sample import Task
from iofpl_jax.data.sources import Dataset, has_validation_split, open_dataset
from iofpl_jax.data.splits import WITHOUT_TRUTH
from iofpl_jax.data.synthetic import SceneConfig
from iofpl_jax.errors import InputError
from iofpl_jax.settings import bounded


@dataclass(frozen=True)
class DataConfig:
    """For a mixture, separate the names by commas; roots and splits are then one for all, or one each."""

    name: str = "synthetic"
    root: str = ""
    split: str = "train"
    weights: tuple[float, ...] = bounded((), 1e-6)  # Each dataset's share of the pairs; by default, by size.
    validation_split: str = "auto"  # `auto` is `val` where there is one; empty is no validation.
    validation_pairs: int = bounded(0, 0)  # At most this many of each dataset; 0 for all.
    monitor: str = ""  # Further datasets to score, such as `sintel:clean,kitti2015`. They never choose `best/`.
    monitor_root: str = ""  # By default, the first `root`.
    synthetic: SceneConfig = SceneConfig()
    augment: AugmentConfig = AugmentConfig()
    showings: int = bounded(1, 1, 4)  # Of each batch. The later ones are mirrored.
    threads: int = bounded(8, 0)  # For each worker.
    workers: int = bounded(0, 0)  # Loader processes; 0 loads in the training process.

    def __post_init__(self) -> None:
        if self.weights and len(self.weights) != len(self._names):
            raise InputError(f"data.weights needs one value for each of {self._names}, but is {self.weights}.")
        if self.showings > 1 and not (self.augment.flip_horizontal and self.augment.flip_vertical):
            raise InputError("data.showings mirrors the pairs: turn on data.augment.flip_horizontal and flip_vertical.")

    @property
    def _names(self) -> list[str]:
        return [name.strip() for name in self.name.split(",")]

    def _for_each(self, key: str) -> list[str]:
        count, value = len(self._names), getattr(self, key)
        values = value.split(",") if count > 1 else [value]
        if len(values) not in (1, count):
            raise InputError(f"data.{key} needs one value, or one for each of {self._names}, but is {value!r}.")
        return values * (count // len(values))

    def open_training(self, task: Task) -> list[Dataset]:
        return self._open(self._for_each("split"), task)

    def open_validation(self, task: Task) -> list[Dataset]:
        splits = [
            ("val" if has_validation_split(name) else "") if split == "auto" else split
            for name, split in zip(self._names, self._for_each("validation_split"), strict=True)
        ]
        return self._open(splits, task) if any(splits) else []

    def open_monitored(self, task: Task) -> dict[str, Dataset]:
        root, words = self.monitor_root or self._for_each("root")[0], map(str.strip, self.monitor.split(","))
        return {word: self._labelled(*word.partition(":")[::2], root, task) for word in words if word}

    def _open(self, splits: list[str], task: Task) -> list[Dataset]:
        if not any(splits):
            raise InputError("data.split is empty. Name a split, such as 'train' or 'all'.")
        choices = zip(self._names, splits, self._for_each("root"), strict=True)
        return [self._labelled(name, split, root, task) for name, split, root in choices if split]

    def _labelled(self, name: str, split: str, root: str, task: Task) -> Dataset:
        if not (dataset := open_dataset(name, root, split, task=task, scenes=self.synthetic)).labelled:
            raise InputError(f"The {dataset.split!r} split of {name} has pairs without ground truth. {WITHOUT_TRUTH}")
        return dataset
