"""A small model with all of IOFPL on, trained on synthetic scenes in about five minutes on two CPU cores.

    python train.py --config configs/quickstart.py --workdir runs/quickstart

docs/results.md gives its score.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("small")
    config.model.update(encoder_widths=(16, 32), decoder_width=48, decoder_blocks=2)
    config.data.synthetic.update(size=(96, 128), validation_pairs=32)
    config.data.augment.crop = (96, 128)
    config.optimizer.learning_rate = 6e-3
    # Eight pairs, so that one, two, four or eight devices divide the batch.
    config.train.update(batch_size=8, steps=900, log_every=25, validate_every=300, checkpoint_every=300)
    return config
