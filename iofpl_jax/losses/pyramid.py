"""The loss of a whole pyramid against one flow field."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.losses.config import LossConfig
from iofpl_jax.losses.level import Supervision, hd3_loss, pwc_loss
from iofpl_jax.ops.arrays import Flow, Mask
from iofpl_jax.ops.estimate import Estimate


def level_losses(
    estimates: list[Estimate],
    truth: Flow,
    valid: Mask,
    config: LossConfig,
    *,
    radius: int,
    sparse: bool,
    align_corners: bool = True,
    per_valid_pixel: bool = False,
) -> Float[Array, "levels batch"]:
    """Each level's weighted loss for each image; their sum over levels is the training loss.

    Levels with logits get HD³'s density loss, and those without get PWC-Net's end-point error. In both, pixels
    without ground truth dilute the loss, unless `per_valid_pixel` is set, as it is for the distillation term.
    """
    supervision = Supervision(truth, valid, config, radius, sparse, align_corners, per_valid_pixel)
    heights = [estimate.flow.shape[1] for estimate in estimates]
    # Several passes of one level share its weight.
    weights = [config.level_decay ** math.log2(heights[-1] / height) / heights.count(height) for height in heights]
    losses = [(pwc_loss if level.logits is None else hd3_loss)(level, supervision) for level in estimates]
    return jnp.array(weights)[:, None] * jnp.stack(losses)
