"""Fine-tunes any model on one's own pairs with ground truth, in about ten minutes of two cores.

    python train.py --config configs/finetune.py --workdir runs/finetune --config.data.root=pairs.txt

It starts from `default`, unless `init_from` names other weights. docs/how-to/fine-tuning.md gives its scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.update(seed=40, init_from="default")
    # None is the value that `init_from` was trained with.
    config.model.update(dict.fromkeys(config.model) | {"cues": dict.fromkeys(config.model.cues)})
    config.loss.update(dict.fromkeys(config.loss))

    # Half of each batch is everyday scenes like those that the shipped models learned from, so as not to forget them.
    config.data.update(name="list,synthetic", weights=(0.5, 0.5), split="rest1of5,train", validation_split="fold1of5,")
    config.data.update(validation_pairs=64, threads=1)
    config.data.synthetic.update(max_motion=0.25, traffic=0.3, action=0.28, streets=0.17, clutter=0.3)
    config.data.synthetic.update(patterns=0.06, fluids=0.03)
    config.data.synthetic.size = config.data.augment.crop = (192, 256)
    config.data.augment.flip_horizontal = True

    config.optimizer.update(name="muon", weight_decay=0.0, schedule="linear", warmup_steps=20, clip_norm=10.0)
    config.train.update(batch_size=4, steps=800, freeze_statistics=True)
    config.train.update(log_every=20, validate_every=200, checkpoint_every=100)
    return config
