"""A narrow PWC-Net with gradient stopping and sampling, on synthetic scenes. Minutes on a CPU.

    python train.py --config configs/pwc_small.py --workdir runs/pwc_small

docs/claims.md gives its score.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("pwc:sample")
    config.model.update(levels=3, encoder_widths=(16, 32, 32, 48), decoder_width=32, radius=3)
    config.model.normalize_features = True  # Without it, a run this short stays near zero flow.

    quickstart = load_config("quickstart")
    config.data, config.optimizer, config.train = quickstart.data, quickstart.optimizer, quickstart.train
    config.data.synthetic.validation_pairs = 128
    config.optimizer.learning_rate = 2e-3
    config.train.update(steps=1800, validate_every=300)
    return config
