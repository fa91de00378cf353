"""What a level's decoder sees of the incoming flow, and of the opposite direction's."""

from collections.abc import Callable

import jax.numpy as jnp

from iofpl_jax import ops
from iofpl_jax.models.layers import Flow, Map
from iofpl_jax.ops.filters import relief
from iofpl_jax.ops.native import fused

Motion = Callable[[Flow, Flow | None], list[Map]]


def absolute(cue_names: tuple[str, ...], incoming: Flow, opposite: Flow | None) -> list[Map]:
    """The flow and its cues (section 3.4)."""
    if opposite is None:
        return [incoming]
    cues = ops.flow_cues(incoming, opposite)
    return [incoming, *(getattr(cues, name) for name in cue_names)]


def relative(cue_names: tuple[str, ...], incoming: Flow, opposite: Flow | None) -> list[Map]:
    """Differences alone, so that a motion of any size looks like those seen in training."""
    if opposite is None:
        return [relief(incoming)]
    has_kernel = set(cue_names) <= fused.CUE_CHANNELS.keys()  # A cue that someone adds has none.
    return [relief(incoming), (relative_cues if has_kernel else _relative_cues)(cue_names, incoming, opposite)]


def _relative_cues(names: tuple[str, ...], incoming: Flow, opposite: Flow) -> Map:
    cues = ops.flow_cues(incoming, opposite)
    cues = cues._replace(
        forward_backward=jnp.tanh(cues.forward_backward - incoming),
        reverse=jnp.tanh(cues.reverse - incoming) * (cues.density > 0),
        density=jnp.tanh(cues.density - 1),
    )
    return jnp.concatenate([getattr(cues, name) for name in names], axis=-1)


relative_cues = fused.fusable_if_constant(fused.relative_cues)(_relative_cues)
