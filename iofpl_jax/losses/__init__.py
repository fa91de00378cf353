"""Per-pixel losses, loss max-pooling, ground-truth pyramids and pseudo ground truth. All are pure functions."""

from iofpl_jax.losses.config import LossConfig
from iofpl_jax.losses.max_pooling import max_pool
from iofpl_jax.losses.pixel import density_loss, endpoint_error
from iofpl_jax.losses.pseudo_labels import FilterConfig, filter_pseudo_labels
from iofpl_jax.losses.pyramid import per_level
from iofpl_jax.losses.targets import downsample_dense, downsample_sparse

__all__ = [
    "FilterConfig",
    "LossConfig",
    "density_loss",
    "downsample_dense",
    "downsample_sparse",
    "endpoint_error",
    "filter_pseudo_labels",
    "max_pool",
    "per_level",
]
