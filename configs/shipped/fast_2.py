"""The fast model's second stage: its pyramid moves to halved frames, and gains a narrow refiner at full size.

    python train.py --config configs/shipped/fast_2.py --workdir runs/fast_2 --config.init_from=runs/fast_1

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("fast_1")
    config.update(seed=11, init_from="fast-0.2")
    config.model.update(halved_frames=True, refiner_width=16)
    config.data.synthetic.size = config.data.augment.crop = (256, 384)
    config.data.synthetic.max_motion = 0.2
    config.optimizer.learning_rate = 2e-3
    config.train.update(batch_size=4, steps=2000)
    return config
