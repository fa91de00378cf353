"""The default model's first stage: 0.1.0's weights gain filling and an unbiased refiner, on all kinds of scene.

    python train.py --config configs/shipped/default_1.py --workdir runs/default_1 --config.init_from=runs/small_wide

docs/model-card.md gives its cost and scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("small")
    config.update(seed=2, init_from="small-0.1")
    config.model.update(fill_width=16, unbiased_refiner=True)
    config.loss.update(max_pooling=False, error_power=0.5)
    config.data.synthetic.update(traffic=0.3, action=0.27, streets=0.22, clutter=0.15, patterns=0.08, fluids=0.03)
    config.optimizer.update(learning_rate=2e-3, warmup_steps=50)
    config.train.update(steps=4200, checkpoint_every=200)
    return config
