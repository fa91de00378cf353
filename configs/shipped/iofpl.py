"""The recipe of `iofpl`: the paper's model at narrow widths, trained on synthetic scenes of growing size.

    python train.py --config configs/shipped/iofpl.py --all-stages --workdir runs/iofpl

Without `--all-stages`, it is the last stage, or with `:N` stage N, and goes on from the shipped weights.
Stages 4 to 6 need a GPU. docs/model-card.md gives the cost and the scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config
from iofpl_jax.training.recipes import Stage, scenes

_ANNEALED = {"optimizer.schedule": "linear", "train.frozen_share": 0.4}
_ON_A_GPU = {
    "model.dtype": "bfloat16",
    "optimizer": {"name": "muon", "weight_decay": 0.06, "schedule": "constant", "warmup_steps": 200},
    "data": {"showings": 4, "workers": 13},
    "train.frozen_share": 0.0,
}
_BACK_IN_FLOAT32 = {"model.dtype": "float32", "data": {"showings": 1, "workers": 0}, "optimizer.warmup_steps": 30}
# The crop, the batch size, the steps and the learning rate.
STAGES = [
    Stage((128, 192), 8, 2500, 3e-3),
    Stage((192, 320), 4, 2400, 2e-3),
    Stage((256, 448), 4, 3300, 1.5e-3, scenes(max_motion=0.25) | _ANNEALED),
    Stage((384, 512), 16, 2718, 2e-3, _ON_A_GPU),
    Stage((384, 768), 8, 7750, 1.5e-3, scenes(max_motion=0.22) | {"train.freeze_statistics": True}),
    Stage((384, 768), 8, 6250, 1.5e-3, {"optimizer.schedule": "linear"}),
    Stage((256, 448), 4, 400, 5e-5, _BACK_IN_FLOAT32),
]


def get_config() -> ConfigDict:
    config = default_config()
    config.update(seed=101, init_from="iofpl")
    config.model.update(encoder_widths=(16, 32, 64, 96, 128, 128), decoder_width=64)

    synthetic = config.data.synthetic
    synthetic.update(max_motion=0.3, traffic=0.5, train_pairs=10_000_000)
    synthetic.update(action=0.2, streets=0.19, clutter=0.17, thickets=0.06, occluders=0.06, patterns=0.02, fluids=0.03)
    synthetic.update(lights=0.01, sensors=0.01, grains=0.03, cartoons=0.01, darts=0.01, leaps=0.015, creeps=0.03)
    config.data.augment.update(flip_horizontal=True, flip_vertical=True)
    config.data.threads = 1

    config.optimizer.update(name="factored_soap", weight_decay=0.03, schedule="constant", warmup_steps=50)
    config.train.update(validate_every=500, checkpoint_every=250)
    return config
