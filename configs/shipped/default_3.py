"""The default model's third stage: still larger scenes, at a lower rate.

    python train.py --config configs/shipped/default_3.py --workdir runs/default_3 --config.init_from=runs/default_2
    iofpl export runs/default_2 runs/default_3 -o iofpl_jax/weights/default-0.2.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_2")
    config.seed = 4
    config.data.synthetic.size = config.data.augment.crop = (256, 320)
    config.data.synthetic.update(action=0.28, streets=0.17)
    config.optimizer.learning_rate = 6e-4
    config.train.update(batch_size=2, steps=5200)
    return config
