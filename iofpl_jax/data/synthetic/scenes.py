"""Synthetic scenes as a dataset."""

import zlib
from dataclasses import dataclass

import numpy as np

from iofpl_jax.data.sample import Sample, Task
from iofpl_jax.data.synthetic.camera import photograph
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.rendering import render
from iofpl_jax.errors import unknown
from iofpl_jax.settings import bounded


@dataclass(frozen=True)
class SceneConfig:
    size: tuple[int, int] = bounded((384, 512), 16, 4096)
    max_motion: float = bounded(0.2, 0, 0.5)  # The usual top speed, as a share of the longer side.
    train_pairs: int = bounded(1_000_000, 1)
    validation_pairs: int = bounded(64, 1)
    traffic: float = bounded(0.0, 0, 1)  # The share of flow scenes with harsh light and glossy vehicles.


@dataclass(frozen=True)
class SyntheticScenes:
    """Sample `index` depends on the split and the settings alone. The splits share no scene and no texture."""

    config: SceneConfig
    split: str = "train"
    task: Task = "flow"

    def __post_init__(self) -> None:
        if self.split not in ("train", "val", "all"):
            raise unknown("split of synthetic", self.split, ("train", "val", "all"))

    def __len__(self) -> int:
        return self.config.train_pairs if self.split == "train" else self.config.validation_pairs

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[index]
        bank = zlib.crc32(b"train" if self.split == "train" else b"val")
        rng, size = np.random.default_rng([bank, index]), self.config.size
        stereo = self.task == "stereo"
        traffic = not stereo and self.config.traffic > 0 and rng.random() < self.config.traffic
        layers = Composer(rng, size, self.config.max_motion * max(size), bank, stereo, traffic).layers()
        first, second = render(layers, size, second=False), render(layers, size, second=True)
        frame1, frame2 = photograph(rng, [first.image, second.image])
        return Sample(
            f"{index:07d}",
            frame1,
            frame2,
            flow=first.flow,
            backward=second.flow if self.task == "flow" else None,
            occluded=first.occluded_in(second),
            backward_occluded=second.occluded_in(first) if self.task == "flow" else None,
        )
