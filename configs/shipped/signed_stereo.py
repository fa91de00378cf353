"""The recipe of `stereo`: that of `default`, with stereo scenes in its last stage, some of them from a loose rig.

    python train.py --config configs/shipped/signed_stereo.py --all-stages --workdir runs/stereo

docs/model-card.md gives the cost and the scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import stages_of
from iofpl_jax.training.recipes import Stage, scenes

_STEREO = {
    "seed": 21,
    "model": {"task": "stereo", "signed_disparity": True, "still_width": 0},
    "data.augment.flip_horizontal": True,
    **scenes(action=0.1, streets=0.2, clutter=0.35, thickets=0.14, patterns=0.02, loose_rigs=0.25),
    **scenes(fluids=0.0, sensors=0.0, overlays=0.0, occluders=0.0, darts=0.0, leaps=0.0, creeps=0.0),
}
STAGES = [*stages_of("default")[:-1], Stage((256, 448), 8, 1000, 7e-4, _STEREO, averaged=12)]


def get_config() -> ConfigDict:
    return load_config("default:1", {"init_from": "default"})
