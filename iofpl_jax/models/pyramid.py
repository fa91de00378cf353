"""The pyramid flow network: HD³, and with the paper's switches on, IOFPL."""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax import ops
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.encoders import encoder_for
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Flow, PyramidLevel
from iofpl_jax.models.refiner import Refiner
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.filters import local_contrast
from iofpl_jax.ops.resizing import average_pool

Frames = Float[Array, "batch height width 3"]

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)


class Pyramid(nn.Module):
    config: ModelConfig

    @nn.compact
    def __call__(
        self,
        frame1: Frames,
        frame2: Frames,
        *,
        train: bool = False,
        backward: bool = True,
        probes: list[Array] | None = None,
    ) -> list[Estimate]:
        """Estimate flow from coarse to fine.

        Args:
            frame1, frame2: RGB in [0, 1], with sides that are multiples of `config.coarsest_stride`.
            train: normalise by the batch's statistics, and update the running ones.
            backward: False spares a bidirectional model whatever the forward flow does not depend on.
            probes: arrays that are added to each level's logits. Differentiate with respect to zeros here
                to see the gradient that arrives at a level.
        """
        config, layers, pairs = self.config, Layers.of(self.config, train), len(frame1)
        frames = (jnp.concatenate([frame1, frame2]) - _IMAGENET_MEAN) / _IMAGENET_DEVIATION
        pyramid = encoder_for(config, layers)(frames)

        level_type = layers.recomputed(PyramidLevel)
        shared = level_type(config, layers, finest=False, name="level") if config.shared_levels else None
        flow = jnp.zeros((*pyramid[0].shape[:3], config.components))
        handover = jnp.zeros((*flow.shape[:3], config.handover_channels), config.dtype) if shared else None

        estimates: list[Estimate] = []
        for index, upcoming in itertools.pairwise([*config.passes, None]):
            features, finest = pyramid[index], upcoming is None
            inputs = (features, _swap(features), flow, _swap(flow) if config.cues.names else None, handover)
            # The cues keep the backward direction alive as far as the finest level's input.
            if not (config.bidirectional and (backward or (config.cues.names and not finest))):
                inputs = jax.tree.map(lambda x: x[:pairs], inputs)

            level = shared or level_type(config, layers, finest, name=f"level{index}")
            estimate, decoded, handover = level(*inputs, probes[len(estimates)] if probes else None)
            estimates.append(estimate)

            if upcoming == index and handover is not None:
                flow, handover = estimate.flow, average_pool(handover, 2)
            else:
                flow = _for_next_level(estimate, config)
            if config.stop_gradient:
                flow = jax.lax.stop_gradient(flow)

        if config.refiner_width:
            rows, detail = len(decoded), local_contrast(frames)
            refiner = layers.recomputed(Refiner)(layers, config.refiner_width, name="refiner")
            estimates[-1] = refiner(estimate, detail[:rows], _swap(detail)[:rows], [decoded, features[:rows]])
        return estimates


def _swap(both: Float[Array, "batch ..."]) -> Float[Array, "batch ..."]:
    """Exchange the halves of a batch that holds all first frames, then all second frames."""
    return jnp.concatenate(jnp.split(both, 2)[::-1])


def _for_next_level(estimate: Estimate, config: ModelConfig) -> Flow:
    if estimate.upsampled is not None:
        surplus = config.finest_stride // 2
        return average_pool(estimate.upsampled, surplus) / surplus
    height, width = estimate.flow.shape[1:3]
    return ops.resize_flow(estimate.flow, (2 * height, 2 * width), align_corners=config.align_corners)
