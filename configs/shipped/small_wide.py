"""The second stage of `small-0.1`: larger scenes, a deeper pyramid, faster motion and traffic.

    python train.py --config configs/shipped/small_wide.py --workdir runs/small_wide --config.init_from=runs/small
    iofpl export runs/small_wide -o iofpl_jax/weights/small.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("small")
    config.seed = 1
    config.model.levels = 5
    config.data.synthetic.size = config.data.augment.crop = (192, 320)
    config.data.synthetic.traffic = 0.5
    config.optimizer.update(learning_rate=1.5e-3, warmup_steps=100)
    config.train.update(batch_size=4, steps=3000)
    return config
