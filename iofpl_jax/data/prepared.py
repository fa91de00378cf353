"""Reading what `iofpl data prepare` wrote: a TFDS dataset in ArrayRecord files, with an index of its pairs."""

import dataclasses
import json
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from iofpl_jax.data.finding import Pair
from iofpl_jax.data.sample import Sample, Task
from iofpl_jax.errors import InputError, import_extra
from iofpl_jax.io.files import write_json

VERSION = "1.0.0"
INDEX = "pairs.json"
# name: (channels, dtype)
_OPTIONAL: dict[str, tuple[tuple[int, ...], type]] = {
    **dict.fromkeys(("flow", "backward"), ((2,), np.float32)),
    **dict.fromkeys(("occluded", "backward_occluded", "foreground"), ((), np.bool_)),
}
_ARRAYS = {**dict.fromkeys(("frame1", "frame2"), ((3,), np.uint8)), **_OPTIONAL}


def import_tfds() -> ModuleType:
    tfds = import_extra("tensorflow_datasets", "tfds")
    tfds.core.utils.gcs_utils._is_gcs_disabled = True  # Or every builder first looks for itself online.
    return tfds


def find(name: str, root: Path, task: Task) -> Path | None:
    """The folder of the records, if `root` is TFDS's data folder or any folder on the way down to them."""
    parts = (f"iofpl_{name}", task, VERSION)
    folders = (root.joinpath(*parts[start:]).absolute() for start in range(len(parts) + 1))
    return next((folder for folder in folders if folder.parts[-3:] == parts and (folder / INDEX).exists()), None)


def tfds_split(pair: Pair) -> str:
    return pair.words[0] if pair.words else "train"


def write_index(folder: Path, pairs: list[Pair]) -> None:
    """Within each TFDS split, the records have the order of `pairs`."""
    write_json(folder / INDEX, {"version": VERSION, "pairs": [dataclasses.asdict(pair) for pair in pairs]})


def read_index(folder: Path) -> list[Pair]:
    try:
        entries = json.loads((folder / INDEX).read_bytes())["pairs"]
        return [Pair(**{**entry, "words": tuple(entry["words"])}) for entry in entries]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / INDEX} is damaged. Delete its folder and prepare the data again.") from error


def features() -> Any:
    """Tensors are stored as raw bytes, which TFDS can write and read without TensorFlow."""
    kinds = import_tfds().features
    arrays = {
        name: kinds.Tensor(shape=(None, None, *channels), dtype=dtype, encoding="bytes")
        for name, (channels, dtype) in _ARRAYS.items()
    }
    return kinds.FeaturesDict({"name": kinds.Text(), **arrays, **{f"has_{name}": np.bool_ for name in _OPTIONAL}})


def to_record(sample: Sample) -> dict[str, Any]:
    """An array that the sample lacks is stored as 2×2 zeros, with its `has_` flag false."""
    if sample.frame1.dtype != np.uint8 or sample.frame2.dtype != np.uint8:
        raise InputError(f"{sample.name} has 16-bit frames, but prepared data holds 8 bits. Train from the raw folder.")
    record: dict[str, Any] = {f"has_{name}": getattr(sample, name) is not None for name in _OPTIONAL}
    for name, (channels, dtype) in _ARRAYS.items():
        values = getattr(sample, name)
        record[name] = np.zeros((2, 2, *channels), dtype) if values is None else values
    return {"name": sample.name, **record}


class PreparedPairs:
    """A source that reads each pair from its record."""

    def __init__(self, folder: Path, index: list[Pair], pairs: list[Pair]) -> None:
        self.folder, self._index, self.pairs = folder, index, pairs
        counts: dict[str, int] = {}
        self._positions = {}
        for pair in index:
            self._positions[str(pair)] = position = counts.get(tfds_split(pair), 0)
            counts[tfds_split(pair)] = position + 1
        self._records: dict[str, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return PreparedPairs, (self.folder, self._index, self.pairs)  # A worker process opens the files for itself.

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Sample:
        pair = self.pairs[index]
        try:
            with self._lock:
                if not self._records:
                    self._records = import_tfds().builder_from_directory(self.folder).as_data_source()
            record = self._records[tfds_split(pair)][self._positions[str(pair)]]
        except (OSError, RuntimeError, IndexError) as error:
            raise InputError(f"{self.folder} is damaged at {pair.name} ({error}). Prepare it again.") from error
        arrays = {name: record[name] for name in _ARRAYS if record.get(f"has_{name}", True)}
        return Sample(pair.name, files=pair.files, **arrays)
