"""One level's loss for each image: HD³'s or PWC-Net's, and the terms that the small models add."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from iofpl_jax import own
from iofpl_jax.errors import InputError
from iofpl_jax.losses.config import LossConfig
from iofpl_jax.losses.max_pooling import max_pool, within_search_range
from iofpl_jax.losses.pixel import density_loss, endpoint_error, softplus, upsampled_loss
from iofpl_jax.losses.targets import Target, downsample_dense, downsample_sparse
from iofpl_jax.ops.arrays import Flow, Mask
from iofpl_jax.ops.densities import density_to_vector
from iofpl_jax.ops.estimate import PWC_FLOW_SCALE, Estimate

Pixels = Float[Array, "batch rows columns"]
Known = Bool[Array, "batch rows columns"]
PerImage = Float[Array, "batch"]

_PWC_WEIGHTS = {64: 0.32, 32: 0.08, 16: 0.02, 8: 0.01, 4: 0.005}
_LEAST_PROPOSAL_WEIGHT = 0.15
_STILL = 0.25  # In pixels.
_CAUTION = 2.0  # What it costs to stop a moving pixel, against missing a still one.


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
            return _mean_where(pixel_loss, known)
        fraction = self.config.sparse_fraction if self.sparse else self.config.dense_fraction
        return max_pool(jnp.where(within_search_range(residual, self.radius), pixel_loss, 0), known, fraction)


def hd3_loss(estimate: Estimate, supervision: Supervision) -> PerImage:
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
    terms = _filling_loss, _fusion_loss, _upsampling_loss, _stillness_loss
    return loss + sum(term(estimate, supervision) for term in terms)


def pwc_loss(estimate: Estimate, supervision: Supervision) -> PerImage:
    """A weighted sum over pixels."""
    target, known = supervision.target_for(estimate.flow, averaged=True)
    stride = supervision.truth.shape[1] // target.shape[1]
    weight = _PWC_WEIGHTS[min(max(stride, 4), 64)] * PWC_FLOW_SCALE * stride
    pixels = known[0].size if supervision.per_valid_pixel else known.sum((1, 2))
    pixel_loss = supervision.own_loss(estimate, target)
    if pixel_loss is None:
        pixel_loss = endpoint_error(estimate.flow, target)
    return weight * pixels * supervision.pooled(pixel_loss, target - estimate.incoming, known)


def _filling_loss(estimate: Estimate, supervision: Supervision) -> PerImage | float:
    """Every proposal is trained, taken or not, and most of all where the pixel's own match is wrong."""
    if estimate.proposal is None or estimate.logits is None:
        return 0.0
    target, known = supervision.target_for(estimate.flow)
    matched = density_to_vector(estimate.logits, radius=supervision.radius)
    weight = _need(matched, target - estimate.incoming)
    return _mean_where(weight * upsampled_loss(estimate.proposal, target, power=supervision.config.error_power), known)


def _fusion_loss(estimate: Estimate, supervision: Supervision) -> PerImage | float:
    if (fused := estimate.fused) is None:
        return 0.0
    target, known = supervision.target_for(fused.flow)
    selected, filled, extrapolated, flow = (
        upsampled_loss(each, target, power=supervision.config.error_power) for each in fused
    )
    return _mean_where(flow + (selected + _need(fused.selected, target) * (filled + extrapolated)) / 2, known)


def _need(flow: Flow, target: Flow) -> Pixels:
    """How much a proposal for each pixel counts."""
    miss = jax.lax.stop_gradient(endpoint_error(flow, target))
    return _LEAST_PROPOSAL_WEIGHT + 2 * miss / (1 + miss)


def _upsampling_loss(estimate: Estimate, supervision: Supervision) -> PerImage | float:
    if estimate.upsampled is None:
        return 0.0
    config, (target, known) = supervision.config, supervision.target_for(estimate.upsampled)
    pixel_loss = upsampled_loss(estimate.upsampled, target, estimate.quality, config.error_power)
    return config.upsampled_weight * _mean_where(pixel_loss, known)


def _stillness_loss(estimate: Estimate, supervision: Supervision) -> PerImage | float:
    """A cross-entropy, weighed by what the choice changes. Through the flow's loss, the gate would shut for good."""
    if (stillness := estimate.stillness) is None:
        return 0.0
    (logit, moving), power = stillness, supervision.config.error_power
    target, known = supervision.target_for(moving)
    still = jnp.zeros_like(target)
    gain = jax.lax.stop_gradient(
        upsampled_loss(moving, target, power=power) - upsampled_loss(still, target, power=power)
    )
    sign = jnp.where(endpoint_error(still, target) < _STILL, 1, -1)
    weight = stillness.is_open * jnp.maximum(sign * gain, 0) * jnp.where(sign > 0, 1 / _CAUTION, 1)
    return _mean_where(weight * softplus(-sign * logit), known)


def _mean_where(loss: Pixels, known: Known) -> Float[Array, "batch"]:
    return jnp.where(known, loss, 0).sum((1, 2)) / jnp.maximum(known.sum((1, 2)), 1)
