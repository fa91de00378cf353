"""PWC-Net with gradient stopping on FlyingChairs, with IRR's schedule and augmentation (supplement, section A.4).

    python train.py --config configs/pwc.py --workdir runs/pwc --config.data.root=DATA

600,264 steps of 8 pairs. The paper reports an EPE below that of `:baseline` by over 10% after 20 epochs, 6% after
100 and about 2% after 200. The variant words `sample`, `sad` and `lmp` apply too.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("chairs:zoo+stop")
    config.model.update(family="pwc", encoder="vgg", context=False, remat=False)
    config.data.augment.update(scale=(1.0, 1.5), squeeze=(0.86, 1.16), rotation=0.2)
    config.data.augment.update(relative=0.015, relative_shift=0.25)
    config.data.augment.update(jitter=0.5, gamma=(0.7, 1.5), noise=0.04)
    config.optimizer.update(learning_rate=1e-4, weight_decay=4e-4, milestones=(108, 144, 180))
    config.train.update(batch_size=8, epochs=216)
    return config
