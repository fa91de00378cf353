"""A stereo model for disparity of either sign: the default one, trained on stereo scenes, some from a loose rig.

    python train.py --config configs/shipped/signed_stereo.py --workdir runs/signed_stereo \\
        --config.init_from=runs/default_5

It has not been trained.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_5")
    config.update(seed=21, init_from="default")
    config.model.update(task="stereo", signed_disparity=True)
    config.data.synthetic.update(action=0.12, streets=0.22, clutter=0.4, patterns=0.03, lights=0.02, cartoons=0.02)
    config.data.synthetic.update(fluids=0.0, sensors=0.0, overlays=0.0, occluders=0.0, darts=0.0, leaps=0.0)
    config.data.synthetic.loose_rigs = 0.25
    config.data.augment.flip_horizontal = True
    config.train.steps = 4000
    return config
