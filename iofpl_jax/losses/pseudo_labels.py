"""Which of a teacher's predictions to trust as pseudo ground truth (supplement, section C.1)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax import ops
from iofpl_jax.losses.pixel import endpoint_error
from iofpl_jax.ops.arrays import Flow, Frames, Mask
from iofpl_jax.ops.axes import any_leading_axes
from iofpl_jax.settings import bounded


@dataclass(frozen=True)
class FilterConfig:
    """The five filters of `filter_pseudo_labels`: the `distill.filters` section of docs/configuration.md.

    The paper gives neither `max_photometric_error` nor `erosion_radius`.

    >>> FilterConfig(ground_truth=False).min_confidence
    0.95
    """

    consistency: bool = True
    photometric: bool = True
    confidence: bool = True
    ground_truth: bool = True
    erosion: bool = True
    max_photometric_error: float = bounded(0.08, 0, 1)  # Mean over RGB, with colours in [0, 1].
    min_confidence: float = bounded(0.95, 0, 1)
    max_truth_error: float = bounded(3.0, 0)
    erosion_radius: int = bounded(2, 0)


@any_leading_axes(
    frame1="H W C", frame2="H W C", forward="H W 2", backward="H W 2", confidence="H W", truth="H W 2", valid="H W"
)
def filter_pseudo_labels(
    frame1: Frames,
    frame2: Frames,
    forward: Flow,
    backward: Flow,
    confidence: Float[Array, "*batch height width"],
    truth: Flow,
    valid: Mask,
    config: FilterConfig = FilterConfig(),
) -> tuple[Mask, dict[str, Float[Array, ""]]]:
    """Choose the pixels at which a teacher's flow is good enough to learn from (section 3.4).

    Args:
        frame1, frame2: (..., H, W, 3), floats in [0, 1].
        forward, backward: (..., H, W, 2), the teacher's flows.
        confidence: (..., H, W), the teacher's, of `forward`.
        truth, valid: (..., H, W, 2) and (..., H, W), any ground truth and where it is known.
        config: which filters apply, and their limits.

    Returns:
        The pixels that pass, and shares of all pixels: under each filter's name, what it alone would keep
        (for `erosion`, which comes last, its share of what the others left), and under `all`, what is kept.

    >>> frame, flow, sure = jnp.zeros((1, 4, 3)), jnp.zeros((1, 4, 2)), jnp.array([[1, 1, 1, 0.5]])
    >>> run = jax.jit(filter_pseudo_labels, static_argnums=7)
    >>> run(frame, frame, flow, flow, sure, flow, sure > 1, FilterConfig(erosion=False))[0].tolist()
    [[True, True, True, False]]
    """
    passes = {}
    if config.consistency:
        passes["consistency"] = ~ops.occlusion(forward, backward)
    if config.photometric:
        error = jnp.abs(frame1 - ops.warp(frame2, forward)).mean(-1)
        passes["photometric"] = error <= config.max_photometric_error
    if config.confidence:
        passes["confidence"] = confidence > config.min_confidence
    if config.ground_truth:
        passes["ground_truth"] = ~(valid & (endpoint_error(forward, truth) > config.max_truth_error))

    keep = jax.tree.reduce(jnp.logical_and, passes, jnp.isfinite(forward).all(-1))
    shares = {name: mask.mean() for name, mask in passes.items()}
    if config.erosion:
        side = 2 * config.erosion_radius + 1
        eroded = jax.lax.reduce_window(keep, True, jax.lax.bitwise_and, (1, side, side), (1, 1, 1), "SAME")
        shares["erosion"] = eroded.sum() / jnp.maximum(keep.sum(), 1)
        keep = eroded
    return keep, {**shares, "all": keep.mean()}
