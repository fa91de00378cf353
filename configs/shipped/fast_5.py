"""The fast model's fifth stage: the default model's optimiser and its wider scenes, with thickets, grains and creeps.

    python train.py --config configs/shipped/fast_5.py --workdir runs/fast_5 --config.init_from=runs/fast_4

docs/model-card.md gives its cost.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("fast_4")
    config.update(seed=14, init_from="fast")
    config.data.synthetic.size = config.data.augment.crop = (256, 448)
    config.data.synthetic.update(action=0.19, streets=0.2, clutter=0.17, thickets=0.06, patterns=0.1, fluids=0.04)
    config.data.synthetic.update(lights=0.015, sensors=0.01, overlays=0.0, cartoons=0.015, occluders=0.05)
    config.data.synthetic.update(grains=0.02, creeps=0.04)
    config.optimizer.update(name="soap", learning_rate=1.5e-3, clip_norm=0.0, clip_part_norm=12.0)
    config.train.update(batch_size=8, accumulation=8, steps=3400, checkpoint_every=100)
    return config
