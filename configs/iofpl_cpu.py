"""The paper's model for a CPU: a narrow DLA with its five levels and five changes, from random weights.

    python train.py --config configs/iofpl_cpu.py --workdir runs/iofpl_cpu

It needs no dataset and no download, and takes about 20 minutes. docs/results.md gives its scores.
It is the model of the `cpu/` rows in configs/ablation.py.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("hd3_synthetic")
    config.model.update(encoder_widths=(16, 32, 48, 64, 96, 96), decoder_width=64, context=False)

    # Motion of up to 58 px is beyond the reach of the two finest levels, so the coarse ones have work.
    config.data.synthetic.update(max_motion=0.3, clutter=0.25, streets=0.15, action=0.1, validation_pairs=256)
    config.data.validation_pairs = 64

    config.optimizer.update(name="muon", learning_rate=6e-3, weight_decay=0.03, warmup_steps=30)
    config.train.update(steps=2400, log_every=50, validate_every=400, checkpoint_every=400)
    config.train.frozen_share = 0.2  # The statistics of eight pairs are too noisy to learn fractions of a pixel under.
    return config
