"""The loss of a whole pyramid against one flow field."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from iofpl_jax.errors import InputError
from iofpl_jax.losses.config import LossConfig
from iofpl_jax.losses.level import Supervision, level_loss
from iofpl_jax.ops.estimate import Estimate


def per_level(
    config: Any,
    estimates: list[Estimate],
    truth: Float[Array | np.ndarray, "..."],
    valid: Shaped[Array | np.ndarray, "..."],
    loss: LossConfig = LossConfig(),
    *,
    sparse: bool = False,
    per_valid_pixel: bool = False,
) -> Float[Array, "levels batch"]:
    """Each level's weighted loss for each pair. Summed over the levels and averaged, it is the training loss.

    Levels with logits get HD³'s `density_loss`, and PWC-Net's get the `endpoint_error`.

    Args:
        config: the model's `models.ModelConfig`.
        estimates: what the model's `apply` gave. Of a bidirectional model's, the forward ones are taken.
        truth: (B, H, W, 2), the forward flow in the frames' pixels. B backward flows may follow it.
        valid: (B, H, W), where it is known.
        loss: by default the paper's. A run's own is `training.loss_config(run)`.
        sparse: whether the truth has holes, as KITTI's has. Each cell then takes the mean of its known pixels.
        per_valid_pixel: without max-pooling, unknown pixels dilute the loss unless this is set.

    Returns:
        (levels, B), coarsest first.

    >>> from iofpl_jax import models
    >>> config, frames = models.ModelConfig(levels=2, encoder="vgg", decoder_width=8), jnp.zeros((1, 16, 24, 3))
    >>> def losses_of(variables):
    ...     estimates = models.build(config).apply(variables, frames, frames)
    ...     return per_level(config, estimates, jnp.ones((1, 16, 24, 2)), jnp.ones((1, 16, 24), bool))
    >>> jax.jit(losses_of)(models.initialize(config, jax.random.key(0))).shape
    (2, 1)
    """
    rows, *grid = estimates[-1].flow.shape[:3]
    size = tuple(side * config.finest_cell for side in grid)
    pairs = (rows, rows // 2) if config.bidirectional else (rows,)
    fits = truth.ndim == 4 and truth.shape[0] in pairs and truth.shape[1:3] == size and valid.shape == truth.shape[:3]
    if not fits or truth.shape[3] not in (config.components, 2):
        raise InputError(
            f"These estimates need truth (pairs, {size[0]}, {size[1]}, 2) and valid (pairs, {size[0]}, {size[1]}), for "
            f"{' or '.join(map(str, pairs))} pairs, but got {truth.shape} and {valid.shape}."
        )
    estimates = jax.tree.map(lambda array: array[: truth.shape[0]], estimates)
    target = jnp.asarray(truth)[..., : config.components], jnp.asarray(valid, bool)
    supervision = Supervision(*target, loss, config.radius, sparse, config.align_corners, per_valid_pixel)
    heights = [estimate.flow.shape[1] for estimate in estimates]
    # Several passes of one level share its weight.
    weights = [loss.level_decay ** math.log2(heights[-1] / height) / heights.count(height) for height in heights]
    return jnp.array(weights)[:, None] * jnp.stack([level_loss(estimate, supervision) for estimate in estimates])
