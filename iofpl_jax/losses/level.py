"""One level's loss for each image: HD³'s or PWC-Net's."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from iofpl_jax import own
from iofpl_jax.errors import InputError
from iofpl_jax.losses.config import LossConfig
from iofpl_jax.losses.max_pooling import max_pool, within_search_range
from iofpl_jax.losses.pixel import density_loss, endpoint_error, upsampled_loss
from iofpl_jax.losses.targets import Target, downsample_dense, downsample_sparse
from iofpl_jax.ops.arrays import Flow, Mask
from iofpl_jax.ops.estimate import PWC_FLOW_SCALE, Estimate

Pixels = Float[Array, "batch rows columns"]
Known = Bool[Array, "batch rows columns"]
PerImage = Float[Array, "batch"]

_PWC_WEIGHTS = {64: 0.32, 32: 0.08, 16: 0.02, 8: 0.01, 4: 0.005}


class Supervision(NamedTuple):
    """The ground truth, and how every level is compared with it. See `per_level`."""

    truth: Flow
    valid: Mask
    config: LossConfig
    radius: int
    sparse: bool
    align_corners: bool
    per_valid_pixel: bool

    def target_for(self, flow: Float[Array, "..."], averaged: bool = False) -> Target:
        stride = self.truth.shape[1] // flow.shape[1]
        if averaged or self.sparse:
            return downsample_sparse(self.truth, self.valid, stride)
        return downsample_dense(self.truth, self.valid, stride, align_corners=self.align_corners)

    def own_loss(self, estimate: Estimate, target: Float[Array, "..."]) -> Pixels | None:
        if not (found := own.find("loss.name", self.config.name)):
            return None
        loss = found.part(estimate, target)
        if jnp.shape(loss) != target.shape[:3]:
            raise InputError(f"The loss {self.config.name!r} must give {target.shape[:3]}, but gave {jnp.shape(loss)}.")
        return loss

    def pooled(self, pixel_loss: Pixels, residual: Float[Array, "..."], known: Known) -> PerImage:
        if not self.config.max_pooling:
            return mean_where(pixel_loss, known)
        fraction = self.config.sparse_fraction if self.sparse else self.config.dense_fraction
        return max_pool(jnp.where(within_search_range(residual, self.radius), pixel_loss, 0), known, fraction)


def level_loss(estimate: Estimate, supervision: Supervision) -> PerImage:
    loss = (_pwc_loss if estimate.logits is None else _hd3_loss)(estimate, supervision)
    for term in estimate.auxiliary:
        loss += level_loss(term, supervision) if isinstance(term, Estimate) else term.loss(supervision)
    return loss


def _hd3_loss(estimate: Estimate, supervision: Supervision) -> PerImage:
    """A mean over pixels. Max-pooling has its own rule, which counts the labelled ones alone."""
    assert estimate.logits is not None
    target, known = supervision.target_for(estimate.flow)
    residual = target - estimate.incoming
    pixel_loss = supervision.own_loss(estimate, target)
    if pixel_loss is None:
        pixel_loss = density_loss(estimate.logits, residual, radius=supervision.radius)
    loss = supervision.pooled(pixel_loss, residual, known)
    if not (supervision.config.max_pooling or supervision.per_valid_pixel):
        loss *= known.mean((1, 2))
    return loss + _upsampling_loss(estimate, supervision)


def _pwc_loss(estimate: Estimate, supervision: Supervision) -> PerImage:
    """A weighted sum over pixels."""
    target, known = supervision.target_for(estimate.flow, averaged=True)
    stride = supervision.truth.shape[1] // target.shape[1]
    weight = _PWC_WEIGHTS[min(max(stride, 4), 64)] * PWC_FLOW_SCALE * stride
    pixels = known[0].size if supervision.per_valid_pixel else known.sum((1, 2))
    pixel_loss = supervision.own_loss(estimate, target)
    if pixel_loss is None:
        pixel_loss = endpoint_error(estimate.flow, target)
    return weight * pixels * supervision.pooled(pixel_loss, target - estimate.incoming, known)


def _upsampling_loss(estimate: Estimate, supervision: Supervision) -> PerImage | float:
    if estimate.upsampled is None:
        return 0.0
    config, (target, known) = supervision.config, supervision.target_for(estimate.upsampled)
    pixel_loss = upsampled_loss(estimate.upsampled, target, estimate.quality, config.error_power)
    return config.upsampled_weight * mean_where(pixel_loss, known)


def mean_where(loss: Pixels, known: Known) -> Float[Array, "batch"]:
    return jnp.where(known, loss, 0).sum((1, 2)) / jnp.maximum(known.sum((1, 2)), 1)
