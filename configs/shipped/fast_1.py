"""The fast model's first stage: a slim pyramid from random weights, on scenes of the size that it will see.

    python train.py --config configs/shipped/fast_1.py --workdir runs/fast_1

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_1")
    config.update(seed=10, init_from="")
    config.model.update(encoder_widths=(16, 32), decoder_width=48, decoder_blocks=2, radius=3, handover_width=16)
    config.model.update(refiner_width=0, unbiased_refiner=False)
    config.data.synthetic.update(action=0.22, streets=0.25, clutter=0.15)
    config.optimizer.learning_rate = 4e-3
    config.train.steps = 4500
    return config
