"""The paper's model for a CPU: its five levels and five changes, on a frozen ImageNet ResNet-18 and synthetic scenes.

    pip install ".[hub]"
    python train.py --config configs/iofpl_cpu.py --workdir runs/iofpl_cpu

It needs no dataset, downloads 47 MB once, and takes half an hour of one core. docs/results.md gives its scores.
It is the model of the `cpu/` rows in configs/ablation.py.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("hd3_synthetic")
    config.init_encoder_from = "timm/resnet18.a1_in1k"
    config.model.update(encoder="resnet18", decoder_width=64, context=False)

    # Motion of up to 58 px is beyond the reach of the two finest levels, so the coarse ones have work.
    config.data.synthetic.update(max_motion=0.3, clutter=0.25, streets=0.15, action=0.1, validation_pairs=256)
    config.data.validation_pairs = 32

    config.optimizer.update(learning_rate=2e-3, warmup_steps=30, encoder_rate=0.0)
    config.train.update(batch_size=4, steps=4000, log_every=50, validate_every=400, checkpoint_every=400)
    config.train.frozen_share = 0.4  # The statistics of four pairs are too noisy to learn fractions of a pixel under.
    return config
