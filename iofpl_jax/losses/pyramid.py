"""The loss of a whole pyramid against one flow field."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from iofpl_jax.losses.max_pooling import max_pool
from iofpl_jax.losses.pixel import density_loss, endpoint_error, upsampled_loss
from iofpl_jax.losses.targets import Flow, Mask, Target, downsample_dense, downsample_sparse
from iofpl_jax.ops.estimate import PWC_FLOW_SCALE, Estimate
from iofpl_jax.settings import bounded

_PWC_WEIGHTS = {64: 0.32, 32: 0.08, 16: 0.02, 8: 0.01, 4: 0.005}


@dataclass(frozen=True)
class LossConfig:
    max_pooling: bool = True
    dense_fraction: float = bounded(0.5, 1e-3, 1)
    sparse_fraction: float = bounded(0.75, 1e-3, 1)
    level_decay: float = bounded(1.0, 0)  # Each level's weight against the next finer one's.
    upsampled_weight: float = bounded(0.5, 0)  # Of the loss after learned upsampling.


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

    Levels with logits get HD³'s density loss, averaged over pixels. Those without get PWC-Net's end-point
    error, summed over pixels. Without max-pooling, HD³ divides by all pixels, labelled or not;
    `per_valid_pixel` divides by the labelled ones, as the distillation term does.
    """

    def target_for(flow: Float[Array, "..."], averaged: bool) -> Target:
        stride = truth.shape[1] // flow.shape[1]
        if averaged:
            return downsample_sparse(truth, valid, stride)
        return downsample_dense(truth, valid, stride, align_corners=align_corners)

    heights = [estimate.flow.shape[1] for estimate in estimates]
    losses = []
    for height, estimate in zip(heights, estimates, strict=True):
        target, known = target_for(estimate.flow, averaged=sparse or estimate.logits is None)
        residual = jax.lax.stop_gradient(target - estimate.incoming)
        if estimate.logits is None:
            stride = truth.shape[1] // target.shape[1]
            weight = _PWC_WEIGHTS[min(max(stride, 4), 64)] * PWC_FLOW_SCALE * stride
            pixel_loss = weight * endpoint_error(estimate.flow, target)
            counted = jnp.ones_like(known) if per_valid_pixel else known
            scale = counted.sum((1, 2))
        else:
            pixel_loss = density_loss(estimate.logits, residual, radius=radius)
            scale = jnp.ones(()) if config.max_pooling or per_valid_pixel else known.mean((1, 2))

        if config.max_pooling:
            in_range = (jnp.abs(residual) <= radius).all(-1)
            fraction = config.sparse_fraction if sparse else config.dense_fraction
            loss = scale * max_pool(jnp.where(in_range, pixel_loss, 0), known, fraction)
        else:
            loss = scale * _mean_where(pixel_loss, known)

        if estimate.upsampled is not None:
            target, known = target_for(estimate.upsampled, averaged=sparse)
            loss += config.upsampled_weight * _mean_where(
                upsampled_loss(estimate.upsampled, target, estimate.quality), known
            )
        # Several passes of one level share its weight.
        losses.append(loss * config.level_decay ** math.log2(heights[-1] / height) / heights.count(height))
    return jnp.stack(losses)


def _mean_where(loss: Float[Array, "batch h w"], known: Bool[Array, "batch h w"]) -> Float[Array, "batch"]:
    return jnp.where(known, loss, 0).sum((1, 2)) / jnp.maximum(known.sum((1, 2)), 1)
