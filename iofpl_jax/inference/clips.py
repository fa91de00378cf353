"""Results for a clip. `Estimator.stream` and `iofpl predict` are both this."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterable, Iterator

from iofpl_jax.errors import InputError
from iofpl_jax.footage.background import without_background
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.inference import streams
from iofpl_jax.inference.result import Result
from iofpl_jax.inference.scaling import Sources, read_pairs
from iofpl_jax.inference.views import warn_if_swapped
from iofpl_jax.io.flow import Mask
from iofpl_jax.io.threads import ahead
from iofpl_jax.models import ModelConfig, Variables


def prepared(clip: Clip, config: ModelConfig, remove_background: bool, ignored: Mask | None) -> Clip:
    if config.task == "stereo" and not clip.is_two_sided:
        raise InputError(
            "This checkpoint is a stereo model: it needs a left and a right input, or the pairing 'double' for "
            "views that take turns."
        )
    if config.task == "stereo" and remove_background:
        raise InputError("This checkpoint is a stereo model, which needs the background. Do not remove it.")
    clip = dataclasses.replace(clip, ignored=ignored)
    return without_background(clip) if remove_background else clip


def predicted(
    config: ModelConfig,
    variables: Variables,
    pairs: Iterable[FramePair],
    max_side: int | None,
    ignored: Mask | None,
    *,
    consecutive: bool,
    read_ahead: bool = True,
) -> Iterator[tuple[FramePair, Result]]:
    """A thread decodes the next frames and the device predicts the next pair, while the caller uses this one."""
    begun: collections.deque[FramePair] = collections.deque()

    def sources() -> Iterator[Sources]:
        expected = None
        for pair in pairs:
            begun.append(pair)
            yield Sources(pair.first, pair.second, follows=consecutive and pair.position == expected)
            expected = pair.position + 1

    read = read_pairs(sources(), max_side, ignored)
    with contextlib.closing(ahead(read) if read_ahead else read) as frames:
        for result in streams.masked_results(config, variables, frames):
            warn_if_swapped(config, result.flow)
            result.position = begun[0].position
            yield begun.popleft(), result
