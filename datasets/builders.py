"""TFDS builders, one for each dataset layout. They need no TensorFlow.

    import tensorflow_datasets as tfds
    import iofpl_jax.datasets.builders  # Registers iofpl_chairs, iofpl_sintel, ...

    source = tfds.data_source("iofpl_kitti2015/flow", split="train", builder_kwargs={"root": "KITTI_2015"})

Without `root`, a builder looks in TFDS's folder for manual downloads.
"""

import functools
import math
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

from tqdm.auto import tqdm

from iofpl_jax.data import prepared
from iofpl_jax.data.layouts import LAYOUTS
from iofpl_jax.data.reading import PairFiles
from iofpl_jax.data.sources import existing_root, raw_pairs
from iofpl_jax.io.files import PathLike

tfds: Any = prepared.import_tfds()

_PIXELS_PER_SHARD = 40_000_000  # Up to 1 GB, all of which TFDS holds in memory while it writes.


# TFDS's usual base class imports TensorFlow to shuffle anything over 1,000 MiB. This one writes shards directly.
class PairBuilder(tfds.core.dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    VERSION = tfds.core.Version(prepared.VERSION)
    MANUAL_DOWNLOAD_INSTRUCTIONS = "Unpack the download into the manual folder, or give the builder a `root`."
    dataset: ClassVar[str]

    def __init__(self, *, root: PathLike = "", file_format: str = "array_record", **options: Any) -> None:
        super().__init__(file_format=file_format, **options)
        self._root = root

    def _info(self) -> Any:
        description = f"Pairs of {self.dataset}. Flow is NaN where unknown; for stereo it is (-disparity, 0)."
        return tfds.core.DatasetInfo(builder=self, description=description, features=prepared.features())

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Iterator]]]:
        task, root = (self.builder_config.name, existing_root(self.dataset, self._root or dl_manager.manual_dir))
        folder, pairs = raw_pairs(self.dataset, root, None, task)
        source = PairFiles(folder, pairs, LAYOUTS[self.dataset], task)
        prepared.write_index(Path(self.data_dir), pairs)
        progress = tqdm(total=len(pairs), unit="pair", leave=False, disable=None)

        def records(indices: list[int]) -> Iterator[tuple[int, dict[str, Any]]]:
            for index in indices:
                yield index, prepared.to_record(source[index])
                progress.update()

        per_shard = math.ceil(_PIXELS_PER_SHARD / math.prod(source[0].frame1.shape[:2]))
        shards: dict[str, list[Callable[[], Iterator]]] = {}
        for split in dict.fromkeys(map(prepared.tfds_split, pairs)):
            indices = [index for index, pair in enumerate(pairs) if prepared.tfds_split(pair) == split]
            shards[split] = [
                functools.partial(records, indices[start : start + per_shard])
                for start in range(0, len(indices), per_shard)
            ]
        return shards


def _builder_for(name: str) -> type:
    """Defining the class registers it with TFDS as `iofpl_<name>`, with a config for each task."""
    attributes = {
        "__module__": __name__,
        "name": f"iofpl_{name}",
        "dataset": name,
        "BUILDER_CONFIGS": [tfds.core.BuilderConfig(name=task) for task in LAYOUTS[name].files],
    }
    class_name = "Iofpl" + name.title().replace("_", "")
    return types.new_class(class_name, (PairBuilder,), exec_body=lambda namespace: namespace.update(attributes))


BUILDERS = {name: _builder_for(name) for name in LAYOUTS}
