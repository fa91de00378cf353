"""Stage 3: fine-tuning on KITTI 2012 and 2015 together, distilling from the model that it starts from.

    iofpl pseudo-label --dataset kitti2012 --root DATA --checkpoint runs/things -o labels
    iofpl pseudo-label --dataset kitti2015 --root DATA --checkpoint runs/things -o labels
    python train.py --config configs/kitti.py --workdir runs/kitti \\
        --config.data.root=DATA --config.init_from=runs/things --config.distill.labels=labels

That labels once, as the paper does. Without `distill.labels`, a teacher in the train state labels each crop.
39,400 steps of 16 pairs. The paper's test Fl-all on KITTI 2015 is 6.52%, and 6.35% with `:r8`.
The learning rate and the batch size are unverified.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config(variant: str = "") -> ConfigDict:
    config = load_config(f"sintel:{variant}")
    config.data.update(name="kitti2012,kitti2015", split="train")
    config.data.augment.update(crop=(320, 896), window=(0.5, 1.15))
    config.optimizer.update(learning_rate=1e-5, milestones=(1000, 1500))

    # Without gradient stopping the paper trains longer, and it distils only its improved models.
    improved = config.model.stop_gradient
    config.train.update(batch_size=16, epochs=2000 if not improved else 1400 if config.model.radius >= 8 else 1600)
    config.distill.teacher = "init_from" if improved and "no-distill" not in variant else ""
    return config
