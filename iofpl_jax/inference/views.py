"""Doubts about the sign of a stereo pair's disparity."""

import warnings

import jax.numpy as jnp
import numpy as np

from iofpl_jax.data.sample import Flow
from iofpl_jax.inference.fitting import Prediction
from iofpl_jax.models import ModelConfig

_CLEAR = 1.0  # A disparity nearer to zero, in pixels, has no telling sign.
_RARE = 0.03
_STRAY = 0.015  # In pixels. Mistakes alone leave the mean of the confident negative disparity below this.
_LARGEST_STRAY = 2.0
_CONFIDENT = 0.9
_NO_OFFSET = 0.1  # In pixels.


def without_stray_signs(prediction: Prediction) -> Prediction:
    """Parallel cameras see no negative disparity, and neither depth nor KITTI's files can take any.

    So it is set to zero in each pair that shows no sign of converged cameras or swapped views.
    """
    flow, confidence = prediction
    u = flow[..., :1]
    is_sure = True if confidence is None else confidence[..., None] > _CONFIDENT
    stray, mean = (jnp.mean(x, (1, 2), keepdims=True) for x in (jnp.where(is_sure, u.clip(0, _LARGEST_STRAY), 0), u))
    return jnp.where((stray < _STRAY) & (mean < _NO_OFFSET), jnp.minimum(u, 0), u), confidence


def _shares(flow: Flow) -> tuple[float, float]:
    """Of the known pixels, those with negative and those with positive disparity."""
    u = flow[::2, ::2, 0]
    known = max(np.isfinite(u).sum(), 1)
    return (u > _CLEAR).sum() / known, (u < -_CLEAR).sum() / known


def warn_if_swapped(config: ModelConfig, flow: Flow) -> None:
    """Converged cameras give both signs. Swapped views give only the negative one."""
    negative, positive = _shares(flow) if config.components > config.result_components else (0, 1)
    if negative > 0.5 and positive < _RARE:
        warnings.warn(
            "Nearly all disparity is negative, so the views may be swapped. The left one comes first, then the right.",
            stacklevel=3,
        )


def warn_if_out_of_reach(config: ModelConfig, truth: Flow | None) -> None:
    if config.components == 1 and truth is not None and _shares(truth)[0] > _RARE:
        warnings.warn(
            "The ground truth has negative disparity, which this model never gives. That needs model.signed_disparity.",
            stacklevel=2,
        )
