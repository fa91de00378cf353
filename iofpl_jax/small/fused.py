"""The pyramid with a `Fusion` before its finest level.

All levels but the two finest also run on the mirrored frames: in their batch, each frame's mirror image follows it.
Nothing before the fusion depends on the frame before, so a clip gives exactly what three frames give.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax import ops
from iofpl_jax.models.config import CueConfig
from iofpl_jax.models.layers import Layers
from iofpl_jax.models.level import Guess, LevelInputs, stop_gradient
from iofpl_jax.models.pyramid import Options
from iofpl_jax.ops.arrays import Flow, Map, swap
from iofpl_jax.ops.cues import relative_cues
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.small.encoder import every_other, interleaved
from iofpl_jax.small.fusion import Fused, Fusion, Opinion
from iofpl_jax.small.pyramid import SmallPyramid

_LEAST_MATCHED = 0.25  # Of the pixels, whose two flows must agree. Across a cut, few do.


class Memo(NamedTuple):
    mirrored: Opinion
    own: Any = None
    """The `Opinion` of the last level but one."""
    fused: Flow | None = None


class FusedPyramid(SmallPyramid):
    def recollection(self, guess: Any) -> Opinion:
        """The flow back from the pair's second frame. Nothing, after a cut."""
        (forward, backward), (_, notes) = (jnp.split(both, 2) for both in guess.memo.own)
        matched = (~ops.occlusion(backward, forward)).astype(notes.dtype).mean((1, 2))
        counts = (matched > _LEAST_MATCHED)[:, None, None, None]
        notes = jnp.concatenate([notes, jnp.ones_like(notes[..., :1])], -1)
        return Opinion(jnp.where(counts, backward, 0), jnp.where(counts, notes, 0))

    def inputs(self, features: Map, guess: Guess | None) -> LevelInputs:
        """The cues read the other direction unfused, so that one direction needs only one fusion."""
        inputs, fused = super().inputs(features, guess), guess and guess.memo and guess.memo.fused
        return inputs if fused is None else inputs._replace(incoming=fused)

    @nn.compact
    def level(self, index: int, pyramid: list[Map], guess: Any, options: Options) -> tuple[Estimate, Guess]:
        remaining = len(self.config.passes) - 1 - index
        layers = Layers.of(self.config, options.train, options.true_gradient)
        if remaining == 0:
            flow, fused = self._fused(layers, pyramid, guess, options)
            guess = guess._replace(memo=guess.memo._replace(fused=flow))
            estimate, onward = super().level(index, pyramid, guess, options)
            return estimate._replace(auxiliary=(*estimate.auxiliary, fused)), onward
        if remaining == 1:
            estimate, onward = super().level(index, pyramid, guess, options)
            flow = layers.detached(estimate.flow)
            notes: list[Any] = [estimate.features, relative_cues(CueConfig().names, flow, swap(flow))]
            own = Opinion(estimate.flow, jnp.concatenate(notes, -1))
            return estimate, onward._replace(memo=guess.memo._replace(own=own))

        probes = options.probes and [interleaved(probe, jnp.zeros_like(probe)) for probe in options.probes]
        both = super().level(index, pyramid, guess, options._replace(probes=probes))
        estimate, onward = jax.tree.map(lambda array: every_other(array, 0), both)
        if remaining > 2:
            return estimate, both[1]
        flow, handover, _ = jax.tree.map(lambda array: jnp.flip(every_other(array, 1), 2), both[1])
        mirrored = Opinion(flow * np.array([-1, 1], np.float32), jnp.concatenate([handover, onward.handover], -1))
        return estimate, onward._replace(memo=Memo(mirrored))

    def _fused(self, layers: Layers, pyramid: list[Map], guess: Guess, options: Options) -> tuple[Flow, Fused]:
        config, (mirrored, own, _) = self.config, guess.memo
        features, previous = pyramid[config.levels - 2], options.earlier or no_recollection(guess)
        if options.backward:
            previous = jax.tree.map(lambda rows: jnp.concatenate([rows, jnp.zeros_like(rows)]), previous)
        rows = previous.flow.shape[0]
        inputs = (features, swap(features), swap(own.flow), own, mirrored, previous)
        fusion = layers.recomputed(Fusion)(layers, config.fusion_width, name="fusion")
        fused, kept = fusion(*jax.tree.map(lambda array: array[:rows], inputs))

        # What is kept of a pixel's own flow keeps the sharp edges of its learned upsampling.
        parts = jnp.concatenate([kept, 2 * (fused.flow - kept * own.flow[:rows])], -1)
        parts = ops.resize(parts, (guess.flow.shape[1], guess.flow.shape[2]), align_corners=False)
        parts = stop_gradient(parts, 0 if options.true_gradient else config.stopped_shares[-2])
        return parts[..., :1] * guess.flow[:rows] + parts[..., 1:], fused


def no_recollection(guess: Any) -> Opinion:
    """In place of the `recollection` of a pair before this one."""
    rows, height, width, channels = (notes := guess.memo.own.notes).shape
    zeros: Any = jnp.zeros if isinstance(notes, jax.core.Tracer) else np.zeros  # NumPy's compiles nothing.
    return Opinion(*(zeros((rows // 2, height, width, depth), np.float32) for depth in (2, channels + 1)))
