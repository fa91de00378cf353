"""The default model's sixth stage: it gains the still gate, and meets thickets, at a steady rate.

    iofpl export runs/default_4 runs/default_5 -o runs/start.npz
    python train.py --config configs/shipped/default_6.py --workdir runs/default_6 --config.init_from=runs/start.npz
    iofpl export runs/default_6/checkpoints/* -o runs/default_6.npz

A tenth of the scenes make nearly all of the gradient's variance, so from here on each scene is clipped alone.
On several devices, divide train.accumulation by their number.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_5")
    config.update(seed=7, init_from="default")
    config.model.still_width = 16
    config.data.synthetic.size = config.data.augment.crop = (192, 320)
    config.data.synthetic.update(action=0.19, streets=0.16, clutter=0.15, thickets=0.12, patterns=0.035, fluids=0.05)
    config.data.synthetic.update(lights=0.02, sensors=0.015, grains=0.07, overlays=0.035, cartoons=0.015)
    config.data.synthetic.update(occluders=0.06, darts=0.01, leaps=0.01)
    config.optimizer.update(name="soap", learning_rate=1e-3, schedule="halving", clip_norm=0.0, clip_part_norm=12.0)
    config.train.update(batch_size=8, accumulation=8, steps=1500, checkpoint_every=100, keep_checkpoints=10)
    return config
