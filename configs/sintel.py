"""Stage 3: fine-tuning on Sintel's final pass.

    python train.py --config configs/sintel.py --workdir runs/sintel \\
        --config.data.root=DATA --config.init_from=runs/things

39,038 steps of 32 pairs. The paper's test EPE (clean / final) is 4.39 / 4.22, and 3.58 / 4.01 with `:r8`.
The learning rate and the batch size are unverified.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("chairs2")
    config.data.update(name="sintel", split="train:final")
    config.data.augment.update(crop=(384, 768), scale=(1.0, 1.0), window=(0.5, 1.13), flip_vertical=False)
    config.data.augment.update(contrast=0.3, brightness=0.02, channel_gain=(0.9, 1.1), gamma=(0.7, 1.5))
    config.data.augment.update(contrast_pivot=0.0, inverse_gamma=True)
    config.optimizer.update(learning_rate=2e-5, milestones=(600, 900))
    config.train.update(batch_size=32, epochs=1200)
    return config
