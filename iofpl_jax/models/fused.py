"""The pyramid with a `Fusion` before its finest level.

All levels but the two finest also run on the mirrored frames: in their batch, each frame's mirror image follows it.
Nothing before the fusion depends on the frame before, so a clip gives exactly what three frames give.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax import ops
from iofpl_jax.models.config import CueConfig
from iofpl_jax.models.directions import interleaved, swap
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelOutput, Opinion
from iofpl_jax.models.parts.fusion import Fusion
from iofpl_jax.models.pyramid import Options
from iofpl_jax.models.refined import RefinedPyramid
from iofpl_jax.ops.arrays import Frames, Map
from iofpl_jax.ops.cues import relative_cues
from iofpl_jax.ops.estimate import Fused

_LEAST_MATCHED = 0.25  # Of the pixels, whose two flows must agree. Across a cut, few do.


class FusedPyramid(RefinedPyramid):
    def look_back(self, previous: Frames, frame1: Frames) -> Opinion:
        pyramid = self.encode(jnp.concatenate([previous, frame1]))
        return backward_opinion(self.coarse_levels(pyramid, Options(true_gradient=True)))

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Guess, options: Options) -> LevelOutput:
        remaining = len(self.config.passes) - 1 - index
        if remaining == 0:
            guess, fused = self._fused(pyramid, guess, options)
            estimate, features, guess = super().level(index, pyramid, guess, options)
            return LevelOutput(estimate._replace(fused=fused), features, guess)
        if remaining == 1:
            estimate, features, onward = super().level(index, pyramid, guess, options)
            flow = Layers.of(self.config, options.train, options.true_gradient).detached(estimate.flow)
            cues = relative_cues(CueConfig().names, flow, swap(flow))
            own = Opinion(estimate.flow, jnp.concatenate([features, cues], -1))
            return LevelOutput(estimate, features, onward._replace(opinions=(own, *guess.opinions)))

        probes = options.probes and [interleaved(probe, jnp.zeros_like(probe)) for probe in options.probes]
        both = super().level(index, pyramid, guess, options._replace(probes=probes))
        output = jax.tree.map(lambda array: array[::2], both)
        if remaining > 2:
            return output._replace(guess=both.guess)
        flow, handover, *_ = jax.tree.map(lambda array: array[1::2, :, ::-1], both.guess)
        mirrored = Opinion(flow * np.array([-1, 1], np.float32), jnp.concatenate([handover, output.guess.handover], -1))
        return output._replace(guess=output.guess._replace(opinions=(mirrored,)))

    @nn.nowrap
    def _fused(self, pyramid: list[Map], guess: Guess, options: Options) -> tuple[Guess, Fused]:
        config, (own, mirrored) = self.config, guess.opinions
        layers, features = Layers.of(config, options.train, options.true_gradient), pyramid[config.levels - 2]
        previous = options.previous or no_opinion(own)
        if options.backward:
            previous = jax.tree.map(lambda rows: jnp.concatenate([rows, jnp.zeros_like(rows)]), previous)
        rows = previous.flow.shape[0]
        inputs = (features, swap(features), swap(own.flow), own, mirrored, previous)
        fusion = layers.recomputed(Fusion)(layers, config.fusion_width, name="fusion")
        fused, kept = fusion(*jax.tree.map(lambda array: array[:rows], inputs))

        # What is kept of a pixel's own flow keeps the sharp edges of its learned upsampling.
        parts = jnp.concatenate([kept, 2 * (fused.flow - kept * own.flow[:rows])], -1)
        parts = ops.resize(parts, (guess.flow.shape[1], guess.flow.shape[2]), align_corners=False)
        flow = parts[..., :1] * guess.flow[:rows] + parts[..., 1:]
        flow = layers.detached(flow) if config.stop_gradient else flow
        # The cues read the other direction unfused, so that one direction needs only one fusion.
        return Guess(flow, guess.handover, opposite=swap(guess.flow)), fused


def backward_opinion(guess: Guess) -> Opinion:
    """What the coarse levels of one pair tell the next: the flow back from its first frame. Nothing, after a cut."""
    own = guess.opinions[0]
    (forward, backward), (_, notes) = (jnp.split(both, 2) for both in own)
    matched = (~ops.occlusion(backward, forward)).astype(notes.dtype).mean((1, 2))
    counts = (matched > _LEAST_MATCHED)[:, None, None, None]
    notes = jnp.concatenate([notes, jnp.ones_like(notes[..., :1])], -1)
    return Opinion(jnp.where(counts, backward, 0), jnp.where(counts, notes, 0))


def no_opinion(own: Opinion) -> Opinion:
    """In place of a `backward_opinion`."""
    rows, height, width, channels = own.notes.shape
    zeros: Any = jnp.zeros if isinstance(own.notes, jax.core.Tracer) else np.zeros  # NumPy's compiles nothing.
    return Opinion(*(zeros((rows // 2, height, width, depth), np.float32) for depth in (2, channels + 1)))
