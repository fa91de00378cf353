"""HD³'s six-level stereo model with gradient stopping, on the FlyingThings3D subset (supplement, section A.3).

    python train.py --config configs/stereo.py --workdir runs/stereo --config.data.root=DATA

136,363 steps of 32 pairs. The paper reports an EPE about 10% below that of `:zoo`, which does not stop gradients.
The learning rate and the batch size are unverified.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("things:zoo+stop")
    config.model.update(task="stereo", levels=6, finest_stride=2)
    config.data.augment.update(crop=(320, 896), flip_horizontal=False, flip_vertical=False)
    config.optimizer.learning_rate = 2e-4
    config.train.batch_size = 32
    return config
