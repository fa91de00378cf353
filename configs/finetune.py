"""Fine-tunes any model on one's own pairs with ground truth, in about ten minutes of two cores.

    python train.py --config configs/finetune.py --workdir runs/finetune --config.data.root=pairs.txt

It starts from `default`, unless `init_from` names other weights. docs/how-to/fine-tuning.md gives its scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_3")
    config.update(seed=40, init_from="default")
    # None is the value that `init_from` was stored with.
    config.model.update(dict.fromkeys(config.model) | {"cues": dict.fromkeys(config.model.cues)})

    # Half of each batch is everyday scenes that `default` learned from, so that it does not forget them.
    config.data.update(name="list,synthetic", weights=(0.5, 0.5), split="rest1of5,train", validation_split="fold1of5,")
    config.data.validation_pairs = 64
    config.data.synthetic.size = config.data.augment.crop = (192, 256)
    config.data.augment.flip_horizontal = True

    config.optimizer.update(learning_rate=4e-4, weight_decay=0.0, warmup_steps=20)
    config.train.update(batch_size=4, steps=800, freeze_statistics=True)
    config.train.update(log_every=20, validate_every=200, checkpoint_every=100)
    return config
