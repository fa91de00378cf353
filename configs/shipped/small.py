"""The first stage of `small-0.1`: a small IOFPL whose levels share their weights, on small synthetic scenes.

    python train.py --config configs/shipped/small.py --workdir runs/small

configs/shipped/small_wide.py follows it, and docs/model-card.md gives their cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("quickstart")
    config.model.update(encoder_widths=(24, 48), decoder_width=64, decoder_blocks=3, radius=4)
    config.model.update(handover_width=24, coarse_passes=2, refiner_width=48)
    config.loss.level_decay = 0.7

    config.data.synthetic.update(size=(128, 192), validation_pairs=64)
    config.data.augment.crop = (128, 192)

    config.optimizer.update(learning_rate=3e-3, weight_decay=0.04)
    config.train.update(steps=7000, log_every=100, validate_every=1000, checkpoint_every=500)
    return config
