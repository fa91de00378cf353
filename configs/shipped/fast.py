"""The recipe of `fast`: a slim pyramid, which moves to halved frames and gains a narrow refiner at full size.

    python train.py --config configs/shipped/fast.py --all-stages --workdir runs/fast

Without `--all-stages`, it is the last stage, or with `:N` stage N, and goes on from the shipped weights.
docs/model-card.md gives the cost and the scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config
from iofpl_jax.training.recipes import Stage, scenes

_HALVING = {"model": {"halved_frames": True, "refiner_width": 16}} | scenes(max_motion=0.2)
_SEARCH = {"model.patch_search": True, "loss.upsampled_weight": 2.5} | scenes(max_motion=0.26, streets=0.27)
_HARD_KINDS = {
    "model.blank_check": True,
    **scenes(action=0.2, streets=0.22, clutter=0.17, patterns=0.12, fluids=0.04),
    **scenes(lights=0.03, overlays=0.03, cartoons=0.02, occluders=0.04),
}
_SOAP = {
    "optimizer": {"name": "soap", "clip_norm": 0.0, "clip_part_norm": 12.0},
    "train": {"accumulation": 8, "checkpoint_every": 100},
    **scenes(action=0.19, streets=0.2, thickets=0.06, patterns=0.1, lights=0.015, sensors=0.01, overlays=0.0),
    **scenes(cartoons=0.015, occluders=0.05, grains=0.02, creeps=0.04),
}
_PLAIN_SCENES = {
    **scenes(action=0.13, streets=0.14, clutter=0.11, thickets=0.04, patterns=0.28, fluids=0.03),
    **scenes(lights=0.03, sensors=0.005, cartoons=0.03, occluders=0.03, grains=0.0, creeps=0.12),
}

# The crop, the batch size, the steps and the learning rate.
STAGES = [
    Stage((128, 192), 8, 4500, 4e-3),
    Stage((256, 384), 4, 2000, 2e-3, _HALVING),
    Stage((256, 384), 4, 6000, 2e-3, _SEARCH),
    Stage((256, 384), 4, 4000, 1.2e-3, _HARD_KINDS),
    Stage((256, 448), 8, 3400, 1.5e-3, _SOAP),
    Stage((256, 448), 8, 1200, 6e-4, _PLAIN_SCENES),
]


def get_config() -> ConfigDict:
    config = load_config("quickstart", {"seed": 10, "init_from": "fast"})
    config.model.update(handover_width=16, coarse_passes=2, fill_width=16)
    config.loss.update(level_decay=0.7, max_pooling=False, error_power=0.5)
    config.data.synthetic.update(traffic=0.3, action=0.22, streets=0.25, clutter=0.15, patterns=0.08, fluids=0.03)
    config.data.synthetic.validation_pairs = 64
    config.optimizer.weight_decay = 0.04
    config.train.update(log_every=100, validate_every=1000, checkpoint_every=200)
    return config
