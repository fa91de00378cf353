"""Stage 2: the FlyingThings3D subset, in both directions.

    python train.py --config configs/things.py --workdir runs/things \\
        --config.data.root=DATA --config.init_from=runs/chairs2

61,375 steps of 64 pairs. On HD³'s list of validation pairs, the paper's EPE is 7.06, 5.77 with `:r8`, and 12.52 with
`:baseline`. This validates on other pairs unless `data.validation_split` names that list.
The learning rate is unverified.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("chairs2")
    config.data.update(name="things_subset", validation_pairs=1000)
    config.data.augment.update(crop=(384, 832), scale=(1.0, 1.0))
    config.optimizer.learning_rate = 4e-5
    return config
