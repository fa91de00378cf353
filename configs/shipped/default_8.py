"""The default model's eighth stage: wider scenes, across which filling must reach, and some that only creep.

    python train.py --config configs/shipped/default_8.py --workdir runs/default_8 \\
        --config.init_from=runs/default_7.npz
    iofpl export runs/default_8/checkpoints/* -o runs/default_8.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_7")
    config.seed = 9
    config.data.synthetic.size = config.data.augment.crop = (256, 448)
    config.data.synthetic.update(action=0.19, streets=0.19, clutter=0.12, thickets=0.09, patterns=0.025, fluids=0.035)
    config.data.synthetic.update(grains=0.035, overlays=0.04, leaps=0.015, creeps=0.04)
    config.optimizer.update(learning_rate=7e-4, warmup_steps=30)
    config.train.update(steps=1000, checkpoint_every=50, keep_checkpoints=12)
    return config
