"""The paper's full-size model from random weights, on small synthetic scenes. It needs no dataset and no network.

    python train.py --config configs/hd3_synthetic.py --workdir runs/hd3_synthetic

It takes an hour of one core; docs/results.md gives its scores.
`benchmarks.curves` trains it with `:zoo`, here and in PyTorch, on the same batches.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("chairs2", {"init_encoder_from": ""})
    config.model.remat = False

    config.data.update(name="synthetic", workers=0, threads=1)
    config.data.synthetic.update(size=(128, 192), validation_pairs=32)
    config.data.augment.update(crop=(128, 192), scale=(1.0, 1.0))

    config.optimizer.update(learning_rate=1e-3, schedule="linear")
    config.train.update(batch_size=8, steps=800, log_every=10, validate_every=100, checkpoint_every=100)
    return config
