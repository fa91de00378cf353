"""The default model's ninth stage: the learning rate falls to zero, on more darts and leaps.

    python train.py --config configs/shipped/default_9.py --workdir runs/default_9 \\
        --config.init_from=runs/default_8.npz
    iofpl export runs/default_8.npz runs/default_9 -o iofpl_jax/weights/default.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_8")
    config.seed = 10
    config.data.synthetic.update(action=0.18, streets=0.19, clutter=0.11, thickets=0.08, sensors=0.03, overlays=0.03)
    config.data.synthetic.update(darts=0.03, leaps=0.03)
    config.optimizer.schedule = "linear"
    config.train.update(steps=1500, checkpoint_every=100)
    return config
