"""A small stereo model with all of IOFPL's changes that apply, on synthetic stereo scenes. Minutes on a CPU.

    python train.py --config configs/stereo_small.py --workdir runs/stereo_small

docs/claims.md gives its score.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("quickstart:no-cues")
    config.model.update(task="stereo", bidirectional=False, radius=4)
    config.data.synthetic.validation_pairs = 128
    config.train.update(steps=600, validate_every=100)
    return config
