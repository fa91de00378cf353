"""The recipe of `default`: a small IOFPL whose levels share their weights. It gains its parts stage by stage.

    python train.py --config configs/shipped/default.py --all-stages --workdir runs/default

Without `--all-stages`, it is the last stage, or with `:N` stage N, and goes on from the shipped weights.
docs/model-card.md gives the cost and the scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config
from iofpl_jax.training.recipes import Stage, scenes

_FILLING = {
    "model": {"levels": 4, "fill_width": 16, "unbiased_refiner": True},
    "loss": {"max_pooling": False, "error_power": 0.5},
    "train.checkpoint_every": 200,
    **scenes(traffic=0.3, action=0.27, streets=0.22, clutter=0.15, patterns=0.08, fluids=0.03),
}
_CLUTTER = {"model.levels": 5} | scenes(max_motion=0.25, action=0.25, streets=0.2, clutter=0.3, patterns=0.06)
_FUSION = {
    "model": {"fusion_width": 48, "polish_width": 16, "blank_check": True},
    **scenes(three_frames=True, action=0.17, streets=0.14, clutter=0.14, patterns=0.04, fluids=0.07),
    **scenes(lights=0.06, sensors=0.05, overlays=0.04, cartoons=0.04, occluders=0.09, darts=0.04, leaps=0.03),
}
_EVERYDAY = {
    **scenes(action=0.2, streets=0.17, clutter=0.22, fluids=0.05, lights=0.03, sensors=0.03, overlays=0.05),
    **scenes(cartoons=0.02, occluders=0.05, darts=0.02, leaps=0.02),
}
_STILL_GATE = {
    "model.still_width": 16,
    "optimizer": {"name": "soap", "schedule": "constant", "clip_norm": 0.0, "clip_part_norm": 12.0},
    "train": {"accumulation": 8, "checkpoint_every": 100},
    **scenes(action=0.19, streets=0.16, clutter=0.15, thickets=0.12, patterns=0.035, lights=0.02, sensors=0.015),
    **scenes(grains=0.07, overlays=0.035, cartoons=0.015, occluders=0.06, darts=0.01, leaps=0.01),
}
_OVERLAYS = {
    **scenes(streets=0.18, clutter=0.12, thickets=0.1, fluids=0.04, lights=0.015, sensors=0.025),
    **scenes(grains=0.045, overlays=0.06, leaps=0.025),
}
_CREEPS = {
    "optimizer.warmup_steps": 30,
    "train.checkpoint_every": 50,
    **scenes(streets=0.19, thickets=0.09, patterns=0.025, fluids=0.035, grains=0.035, overlays=0.04),
    **scenes(leaps=0.015, creeps=0.04),
}
_ANNEALING = {
    "optimizer.schedule": "linear",
    "train.checkpoint_every": 100,
    **scenes(action=0.18, clutter=0.11, thickets=0.08, sensors=0.03, overlays=0.03, darts=0.03, leaps=0.03),
}

# The crop, the batch size, the steps and the learning rate.
STAGES = [
    Stage((128, 192), 8, 7000, 3e-3),
    Stage((192, 320), 4, 3000, 1.5e-3, {"model.levels": 5, "optimizer.warmup_steps": 100} | scenes(traffic=0.5)),
    Stage((128, 192), 8, 4200, 2e-3, _FILLING | {"optimizer.warmup_steps": 50}),
    Stage((192, 256), 4, 4400, 1.2e-3, _CLUTTER),
    Stage((256, 320), 2, 5200, 6e-4, scenes(action=0.28, streets=0.17), halfway=True),
    Stage((192, 320), 4, 2800, 1.2e-3, _FUSION),
    Stage((256, 448), 2, 3400, 7e-4, _EVERYDAY, halfway=True),
    Stage((192, 320), 8, 1500, 1e-3, _STILL_GATE, averaged=10),
    Stage((192, 320), 8, 1200, 1e-3, _OVERLAYS, averaged=5),
    Stage((256, 448), 8, 1000, 7e-4, _CREEPS, averaged=12),
    Stage((256, 448), 8, 1500, 7e-4, _ANNEALING, halfway=True),
]


def get_config() -> ConfigDict:
    config = load_config("quickstart", {"init_from": "default"})
    config.model.update(encoder_widths=(24, 48), decoder_width=64, decoder_blocks=3, radius=4)
    config.model.update(handover_width=24, coarse_passes=2, refiner_width=48)
    config.loss.level_decay = 0.7
    config.data.synthetic.validation_pairs = 64
    config.optimizer.weight_decay = 0.04
    config.train.update(log_every=100, validate_every=1000, checkpoint_every=500)
    return config
