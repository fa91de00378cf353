"""What `iofpl adapt` trains with. It fills in the model, and the list of pairs that it has labelled.

    iofpl adapt clip.mp4 -o model.npz

docs/adapting.md gives the method and its scores.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    config = load_config("default_1")
    config.update(seed=30, init_from="default")
    # The labels leave out what is hidden or leaves the frame, so the scenes keep that from being forgotten.
    config.data.update(name="list,synthetic", root="pairs.txt,", weights=(0.625, 0.375), validation_split="")
    config.data.augment.flip_horizontal = True
    config.distill.filters.update(photometric=False, ground_truth=False, min_confidence=0.9)
    config.optimizer.update(learning_rate=4e-4, weight_decay=0.0, warmup_steps=10)
    config.train.update(steps=240, freeze_statistics=True, log_every=20, checkpoint_every=40)
    return config
