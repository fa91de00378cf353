"""The paper's model with full-width decoders and context, on an ImageNet ResNet-18: synthetic scenes, in three stages.

    python train.py --config configs/iofpl_long.py:1 --workdir runs/iofpl_long/1
    python train.py --config configs/iofpl_long.py:2 --workdir runs/iofpl_long/2

And so on: each stage starts from the folder of the one before, and takes under an hour of two cores. The coarse levels
learn large motion only on large crops. To afford those, the first two stages leave out the finest level, which costs
more than the other four together. docs/results.md gives the scores.
"""

from typing import NamedTuple

from ml_collections import ConfigDict

from iofpl_jax.errors import unknown
from iofpl_jax.training import load_config


class Stage(NamedTuple):
    levels: int
    crop: tuple[int, int]
    steps: int
    learning_rate: float
    encoder_rate: float = 0.0
    frozen_share: float = 0.0


STAGES = {
    "1": Stage(4, (128, 192), 6000, 1.5e-3, encoder_rate=0.3),
    "2": Stage(4, (256, 448), 4500, 1e-3),
    "3": Stage(5, (256, 448), 1600, 1e-3, frozen_share=0.5),
}


def get_config(stage: str = "1") -> ConfigDict:
    if stage not in STAGES:
        raise unknown("stage", stage, STAGES)
    levels, crop, steps, learning_rate, encoder_rate, frozen_share = STAGES[stage]
    config = load_config("iofpl_cpu")
    config.seed = int(stage) - 1  # Each stage meets new scenes.
    if stage != "1":
        config.update(init_encoder_from="", init_from=f"runs/iofpl_long/{int(stage) - 1}")
    config.model.update(decoder_width=128, levels=levels, finest_stride=64 >> (levels - 1), context=levels == 5)

    config.data.synthetic.size = config.data.augment.crop = crop
    config.data.synthetic.update(max_motion=0.35, clutter=0.2, streets=0.15, action=0.3, occluders=0.05)
    config.optimizer.update(learning_rate=learning_rate, warmup_steps=100, encoder_rate=encoder_rate)
    config.train.update(steps=steps, frozen_share=frozen_share, checkpoint_every=200)
    return config
