"""Stage 1: IOFPL on FlyingChairs2, in both directions.

    python train.py --config configs/chairs2.py --workdir runs/chairs2 --config.data.root=DATA

69,475 steps of 64 pairs. The paper's validation EPE is 1.168, 1.11 with `:r8`, and 1.422 with `:baseline`,
its re-trained HD³. The learning rate is unverified.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.init_encoder_from = "imagenet"
    config.model.remat = True
    config.data.update(name="chairs2", workers=8, threads=2)
    config.data.augment.update(scale=(1.0, 2.0), flip_horizontal=True, flip_vertical=True)
    return config
