"""The default model's second stage: larger scenes, a deeper pyramid and more clutter.

    python train.py --config configs/shipped/default_2.py --workdir runs/default_2 --config.init_from=runs/default_1

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_1")
    config.update(seed=3, init_from="default-0.2")
    config.model.levels = 5
    config.data.synthetic.size = config.data.augment.crop = (192, 256)
    config.data.synthetic.update(max_motion=0.25, action=0.25, streets=0.2, clutter=0.3, patterns=0.06, fluids=0.03)
    config.optimizer.learning_rate = 1.2e-3
    config.train.update(batch_size=4, steps=4400)
    return config
