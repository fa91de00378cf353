"""Datasets, synthetic scenes, augmentation and batching.

>>> sample = open_dataset("synthetic", split="val")[0]
>>> sample.frame1.shape, sample.flow.shape
((384, 512, 3), (384, 512, 2))
"""

from iofpl_jax.data.sample import Sample
from iofpl_jax.data.sources import Dataset, open_dataset
from iofpl_jax.data.synthetic import SceneConfig

__all__ = ["Dataset", "Sample", "SceneConfig", "open_dataset"]
