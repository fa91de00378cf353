"""The default model's fourth stage: it gains fusion, and meets three frames and the hard kinds of scene.

    python train.py --config configs/shipped/default_4.py --workdir runs/default_4

docs/model-card.md gives its cost.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_3")
    config.update(seed=5, init_from="default-0.2")
    config.model.update(fusion_width=48, polish_width=16, blank_check=True)
    config.data.synthetic.size = config.data.augment.crop = (192, 320)
    config.data.synthetic.update(three_frames=True, action=0.17, streets=0.14, clutter=0.14, patterns=0.04, fluids=0.07)
    config.data.synthetic.update(lights=0.06, sensors=0.05, overlays=0.04, cartoons=0.04)
    config.data.synthetic.update(occluders=0.09, darts=0.04, leaps=0.03)
    config.optimizer.learning_rate = 1.2e-3
    config.train.update(batch_size=4, steps=2800)
    return config
