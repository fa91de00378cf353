"""The loss of a whole pyramid against one flow field."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from iofpl_jax.losses.max_pooling import max_pool, within_search_range
from iofpl_jax.losses.pixel import density_loss, endpoint_error, upsampled_loss
from iofpl_jax.losses.targets import Flow, Mask, Target, downsample_dense, downsample_sparse
from iofpl_jax.ops.densities import density_to_vector
from iofpl_jax.ops.estimate import PWC_FLOW_SCALE, Estimate
from iofpl_jax.settings import bounded

Pixels = Float[Array, "batch rows columns"]
Known = Bool[Array, "batch rows columns"]

_PWC_WEIGHTS = {64: 0.32, 32: 0.08, 16: 0.02, 8: 0.01, 4: 0.005}
_LEAST_OFFER_WEIGHT = 0.15


@dataclass(frozen=True)
class LossConfig:
    max_pooling: bool = True
    dense_fraction: float = bounded(0.5, 1e-3, 1)
    sparse_fraction: float = bounded(0.75, 1e-3, 1)
    level_decay: float = bounded(1.0, 0)  # Each level's weight against the next finer one's.
    upsampled_weight: float = bounded(0.5, 0)  # Of the loss after learned upsampling.
    error_power: float = bounded(0.0, 0, 1)  # That loss grows as the error's logarithm at 0, and as the error at 1.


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

    def target_for(flow: Float[Array, "..."], averaged: bool) -> Target:
        stride = truth.shape[1] // flow.shape[1]
        if averaged:
            return downsample_sparse(truth, valid, stride)
        return downsample_dense(truth, valid, stride, align_corners=align_corners)

    def pooled(pixel_loss: Pixels, residual: Float[Array, "..."], known: Known) -> Float[Array, "batch"]:
        if not config.max_pooling:
            return _mean_where(pixel_loss, known)
        fraction = config.sparse_fraction if sparse else config.dense_fraction
        return max_pool(jnp.where(within_search_range(residual, radius), pixel_loss, 0), known, fraction)

    def hd3_loss(estimate: Estimate, logits: Float[Array, "..."]) -> Float[Array, "batch"]:
        """A mean over pixels. Max-pooling has its own rule, which counts the labelled ones alone."""
        target, known = target_for(estimate.flow, averaged=sparse)
        residual = target - estimate.incoming
        loss = pooled(density_loss(logits, residual, radius=radius), residual, known)
        if not (config.max_pooling or per_valid_pixel):
            loss *= known.mean((1, 2))
        if estimate.offer is not None:
            # Every offer is trained, taken or not, and most of all where the pixel's own match is wrong.
            miss = jax.lax.stop_gradient(endpoint_error(density_to_vector(logits, radius=radius), residual))
            weight = _LEAST_OFFER_WEIGHT + 2 * miss / (1 + miss)
            loss += _mean_where(weight * upsampled_loss(estimate.offer, target, power=config.error_power), known)
        if estimate.upsampled is not None:
            target, known = target_for(estimate.upsampled, averaged=sparse)
            pixel_loss = upsampled_loss(estimate.upsampled, target, estimate.quality, config.error_power)
            loss += config.upsampled_weight * _mean_where(pixel_loss, known)
        return loss

    def pwc_loss(estimate: Estimate) -> Float[Array, "batch"]:
        """A weighted sum over pixels."""
        target, known = target_for(estimate.flow, averaged=True)
        stride = truth.shape[1] // target.shape[1]
        weight = _PWC_WEIGHTS[min(max(stride, 4), 64)] * PWC_FLOW_SCALE * stride
        pixels = known[0].size if per_valid_pixel else known.sum((1, 2))
        return weight * pixels * pooled(endpoint_error(estimate.flow, target), target - estimate.incoming, known)

    heights = [estimate.flow.shape[1] for estimate in estimates]
    # Several passes of one level share its weight.
    weights = [config.level_decay ** math.log2(heights[-1] / height) / heights.count(height) for height in heights]
    losses = [pwc_loss(level) if level.logits is None else hd3_loss(level, level.logits) for level in estimates]
    return jnp.array(weights)[:, None] * jnp.stack(losses)


def _mean_where(loss: Pixels, known: Known) -> Float[Array, "batch"]:
    return jnp.where(known, loss, 0).sum((1, 2)) / jnp.maximum(known.sum((1, 2)), 1)
