"""The default model's seventh stage: the sixth goes on, with more overlays for the still gate to learn from.

    python train.py --config configs/shipped/default_7.py --workdir runs/default_7 \\
        --config.init_from=runs/default_6.npz
    iofpl export runs/default_7/checkpoints/* -o runs/default_7.npz
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_6")
    config.seed = 8
    config.data.synthetic.update(action=0.19, streets=0.18, clutter=0.12, thickets=0.1, patterns=0.035, fluids=0.04)
    config.data.synthetic.update(lights=0.015, sensors=0.025, grains=0.045, overlays=0.06, leaps=0.025)
    config.train.update(steps=1200, keep_checkpoints=5)
    return config
