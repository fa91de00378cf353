"""The paper's model scaled down for ablations on a CPU: BatchNorm, and each level with its own decoder.

    python train.py --config configs/hd3_small.py --workdir runs/hd3_small

It is the model of the `small/` rows in configs/ablation.py.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config, load_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.update(encoder="vgg", encoder_widths=(16, 32, 32, 48), levels=3, radius=3, decoder_width=32)
    config.model.context = False
    config.loss.update(dense_fraction=0.5, sparse_fraction=0.75)

    quickstart = load_config("quickstart")
    config.data, config.optimizer, config.train = quickstart.data, quickstart.optimizer, quickstart.train
    config.data.synthetic.validation_pairs = 256
    config.train.update(batch_size=4, steps=1200, log_every=100, validate_every=300, checkpoint_every=300)
    return config
