"""The fast model's fourth stage: it meets the hard kinds of scene, and gains the check for blank frames.

    python train.py --config configs/shipped/fast_4.py --workdir runs/fast_4 --config.init_from=runs/fast_3

docs/model-card.md gives its cost.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("fast_3")
    config.seed = 13
    config.model.blank_check = True
    config.data.synthetic.update(action=0.2, streets=0.22, clutter=0.17, patterns=0.12, fluids=0.04)
    config.data.synthetic.update(lights=0.03, overlays=0.03, cartoons=0.02, occluders=0.04)
    config.optimizer.learning_rate = 1.2e-3
    config.train.steps = 4000
    return config
