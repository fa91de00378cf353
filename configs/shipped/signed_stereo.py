"""The shipped stereo model: the default one, trained on stereo scenes, some with either sign or from a loose rig.

    python train.py --config configs/shipped/signed_stereo.py --workdir runs/signed_stereo \\
        --config.init_from=runs/default_8.npz
    iofpl export runs/signed_stereo/checkpoints/* -o iofpl_jax/weights/stereo.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_8")
    config.update(seed=21, init_from="default")
    config.model.update(task="stereo", signed_disparity=True, still_width=0)
    config.data.synthetic.update(action=0.1, streets=0.2, clutter=0.35, thickets=0.14, patterns=0.02)
    config.data.synthetic.update(fluids=0.0, sensors=0.0, overlays=0.0, occluders=0.0, darts=0.0, leaps=0.0)
    config.data.synthetic.update(creeps=0.0, loose_rigs=0.25)
    config.data.augment.flip_horizontal = True
    config.train.steps = 1000
    return config
