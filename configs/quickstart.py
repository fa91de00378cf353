"""A small model with all of IOFPL on, trained on synthetic scenes in about seven minutes of one CPU core.

    python train.py --config configs/quickstart.py --workdir runs/quickstart

docs/results.md gives its score.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.update(encoder="shared", encoder_widths=(16, 32), levels=4, radius=3)
    config.model.update(decoder="resnet", decoder_width=48, decoder_blocks=2, context=False)
    config.model.update(shared_levels=True, batch_norm=False, cost_shortcut=True, relative_flow=True)
    config.model.update(learned_upsampling=True, align_corners=False)
    config.loss.update(dense_fraction=0.5, sparse_fraction=0.75, upsampled_weight=1.5)
    config.loss.level_decay = 0.6  # The coarse levels have few pixels, and so the noisiest gradients.

    config.data.synthetic.update(size=(96, 128), max_motion=0.3, validation_pairs=32)
    config.data.augment.crop = (96, 128)
    config.data.threads = 1

    config.optimizer.update(name="muon", learning_rate=6e-3, weight_decay=0.03, clip_norm=10.0)
    config.optimizer.update(schedule="linear", warmup_steps=50)
    # Eight pairs, so that one, two, four or eight devices divide the batch.
    config.train.update(batch_size=8, steps=900, log_every=25, validate_every=300, checkpoint_every=300)
    return config
