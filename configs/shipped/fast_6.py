"""The fast model's sixth stage: more of the plain scenes, which must come out exact.

    python train.py --config configs/shipped/fast_6.py --workdir runs/fast_6 --config.init_from=runs/fast_5
    iofpl export runs/fast_6 -o iofpl_jax/weights/fast.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("fast_5")
    config.seed = 15
    config.data.synthetic.update(action=0.13, streets=0.14, clutter=0.11, thickets=0.04, patterns=0.28, fluids=0.03)
    config.data.synthetic.update(lights=0.03, sensors=0.005, cartoons=0.03, occluders=0.03, grains=0.0, creeps=0.12)
    config.optimizer.learning_rate = 6e-4
    config.train.steps = 1200
    return config
