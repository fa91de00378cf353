"""The fast model's third stage: its refiner gains a patch search, and the scenes are faster.

    python train.py --config configs/shipped/fast_3.py --workdir runs/fast_3 --config.init_from=runs/fast_2

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("fast_2")
    config.seed = 12
    config.model.patch_search = True
    config.loss.upsampled_weight = 2.5
    config.data.synthetic.update(max_motion=0.26, streets=0.27)
    config.train.steps = 6000
    return config
