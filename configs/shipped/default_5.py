"""The default model's fifth stage: wider scenes, and more of them ordinary.

    python train.py --config configs/shipped/default_5.py --workdir runs/default_5 --config.init_from=runs/default_4

docs/model-card.md gives its cost.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_4")
    config.update(seed=6, init_from="default")
    config.data.synthetic.size = config.data.augment.crop = (256, 448)
    config.data.synthetic.update(action=0.2, streets=0.17, clutter=0.22, patterns=0.04, fluids=0.05)
    config.data.synthetic.update(lights=0.03, sensors=0.03, overlays=0.05, cartoons=0.02)
    config.data.synthetic.update(occluders=0.05, darts=0.02, leaps=0.02)
    config.optimizer.learning_rate = 7e-4
    config.train.update(batch_size=2, steps=3400)
    return config
