"""`stereo-0.2`: the default model's second stage, cut down to horizontal motion and trained on stereo scenes.

    python train.py --config configs/shipped/default_stereo.py --workdir runs/default_stereo \\
        --config.init_from=runs/default_2
    iofpl export runs/default_stereo -o iofpl_jax/weights/stereo-0.2.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_2:no-cues")
    config.update(seed=20, init_from="default-0.2")
    config.model.update(task="stereo", bidirectional=False)
    config.data.synthetic.size = config.data.augment.crop = (192, 320)
    config.data.synthetic.update(action=0.15, streets=0.4, clutter=0.15, patterns=0.03, fluids=0.0)
    config.train.steps = 1550
    return config
