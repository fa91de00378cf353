"""A narrow PWC-Net with gradient stopping, sampling and SAD, on synthetic scenes. Minutes on a CPU.

    python train.py --config configs/pwc_small.py --workdir runs/pwc_small

docs/results.md gives its score.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("pwc:sample+sad")
    config.model.update(levels=3, encoder_widths=(16, 32, 32, 48), decoder_width=32, radius=3)

    quickstart = load_config("quickstart")
    config.data, config.optimizer, config.train = quickstart.data, quickstart.optimizer, quickstart.train
    config.data.synthetic.validation_pairs = 128
    config.optimizer.clip_norm = 0.0
    config.train.update(steps=1500, validate_every=500)
    return config
