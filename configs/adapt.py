"""What `iofpl adapt` trains with. It fills in the model, and the list of pairs that it has labelled.

    iofpl adapt clip.mp4 -o model.npz

docs/adapting.md gives the method and its scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("finetune", {"seed": 30, "init_from": "default"})
    config.data.synthetic.update(max_motion=0.3, action=0.27, streets=0.22, clutter=0.15, patterns=0.08)
    config.data.synthetic.size = config.data.augment.crop = (128, 192)

    # The labels leave out what is hidden or leaves the frame, so the scenes keep that from being forgotten.
    config.data.update(root="pairs.txt,", weights=(0.625, 0.375), split="train", validation_split="")
    config.data.validation_pairs = 0
    config.distill.filters.update(photometric=False, ground_truth=False, min_confidence=0.9)
    config.optimizer.warmup_steps = 10
    config.train.update(batch_size=8, steps=240, validate_every=1000, checkpoint_every=40)
    return config
