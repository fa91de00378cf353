"""A tiny HD³ with the paper's structure: context, BatchNorm, four levels and Adam. About 12 minutes of one core.

    python train.py --config configs/hd3_study.py --workdir runs/hd3_study

It is the model of the `study/` rows in configs/ablation.py, with which docs/claims.md tests max-pooling.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.update(encoder="vgg", encoder_widths=(16, 24, 32, 32, 32), levels=4, radius=2, decoder_width=32)

    # On the general scenes, a model this small stays near zero flow. With less motion, the coarse levels stay idle.
    config.data.synthetic.update(sprites=1.0, size=(64, 64), max_motion=0.25, validation_pairs=512)
    config.data.augment.crop = (64, 64)
    config.data.update(threads=1, validation_pairs=128)

    config.optimizer.update(learning_rate=3e-3, weight_decay=0.0, schedule="linear", warmup_steps=50)
    config.train.update(batch_size=8, steps=5000, log_every=100, validate_every=500, checkpoint_every=500)
    return config
