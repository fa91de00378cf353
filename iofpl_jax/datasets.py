"""Makes `datasets/` importable as `iofpl_jax.datasets`. As a package of its own it would shadow Hugging Face's."""

from iofpl_jax.folders import DATASETS_FOLDER

__path__ = [str(DATASETS_FOLDER)]
