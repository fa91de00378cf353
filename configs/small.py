"""The shipped model: a small IOFPL whose levels share their weights, trained on synthetic scenes alone.

    python train.py --config configs/small.py --workdir runs/small
    iofpl export runs/small -o iofpl_jax/inference/small.npz

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.update(encoder="shared", encoder_widths=(24, 48), levels=4, radius=3)
    config.model.update(decoder="resnet", decoder_width=64, decoder_blocks=3)
    config.model.update(shared_levels=True, batch_norm=False, cost_shortcut=True, relative_flow=True)
    config.model.update(learned_upsampling=True, align_corners=False)
    config.loss.level_decay = 0.6  # The coarse levels have few pixels, and so the noisiest gradients.

    config.data.synthetic.update(size=(128, 192), max_motion=0.3)
    config.data.augment.crop = (128, 192)
    config.data.threads = 1

    config.optimizer.update(name="muon", learning_rate=4e-3, weight_decay=0.03, clip_norm=10.0)
    config.optimizer.update(schedule="linear", warmup_steps=50)
    config.train.update(batch_size=4, steps=3500, validate_every=1000, checkpoint_every=500)
    return config
