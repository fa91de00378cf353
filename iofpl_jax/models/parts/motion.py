"""What a level's decoder sees of the incoming flow, and of the opposite direction's."""

from collections.abc import Callable

from iofpl_jax import ops
from iofpl_jax.ops.arrays import Flow, Map
from iofpl_jax.ops.cues import relative_cues
from iofpl_jax.ops.filters import high_pass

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
        return [high_pass(incoming)]
    return [high_pass(incoming), relative_cues(cue_names, incoming, opposite)]
