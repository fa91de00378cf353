"""Results for pairs of frames as people have them: for one, or for a clip, in which each frame is encoded once."""

import collections
import functools
import itertools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.forks import refuse_after_fork
from iofpl_jax.inference import fitting, memory, prediction
from iofpl_jax.inference.fitting import Prediction, Size
from iofpl_jax.inference.prediction import Comparison
from iofpl_jax.inference.result import Result
from iofpl_jax.io.exposure import exposure_of
from iofpl_jax.io.images import as_frame, check_same_size, read_image
from iofpl_jax.io.pixels import in_one_range
from iofpl_jax.models import ModelConfig, Variables

Frame = Float32[np.ndarray, "height width 3"]

_BATCH_PIXELS, _LARGEST_BATCH = 2**22, 8  # On an accelerator.
_latest: collections.deque[Comparison] = collections.deque(maxlen=1)


class Pair(NamedTuple):
    """Scaled down, if that was asked for, from `full_size`. A frame that two pairs share is one array."""

    first: Frame
    second: Frame
    full_size: Size


def read_pairs(sources: Iterable[tuple[Any, Any]], max_side: int | None) -> Iterator[Pair]:
    if max_side is not None and max_side < 1:
        raise InputError(f"max_side must be at least 1, but is {max_side}.")

    def shrunk(source: Any, name: str) -> tuple[Frame, Frame]:
        frame = as_frame(source, name)
        shrink = min(1.0, (max_side or np.inf) / max(frame.shape[:2]))
        size = [max(1, round(side * shrink)) for side in frame.shape[1::-1]]
        return frame if shrink == 1 else cv2.resize(frame, size, interpolation=cv2.INTER_AREA), frame

    read, prepare = _once_in_a_row(_read), _once_in_a_row(shrunk)
    with memory.advice(None):
        for pair in sources:
            names = [str(x) if isinstance(x, str | os.PathLike) else f"frame{n}" for n, x in enumerate(pair, start=1)]
            stored = [*map(read, pair, names)]
            is_file = [frame is not source for frame, source in zip(stored, pair, strict=True)]
            if any(is_file[n] and stored[n].dtype.kind == "f" for n in (0, 1)):  # A file's floats may have any range.
                first, second = (stored[n] if is_file[n] else as_frame(stored[n], names[n]) for n in (0, 1))
                stored = [*in_one_range(first, second, (names[0], names[1]))]
            frames, wholes = zip(*map(prepare, stored, names), strict=True)
            check_same_size(*wholes, *names)
            if (exposure := exposure_of(*wholes)).gain > 1:  # Otherwise two pairs share a frame, and its encoding.
                frames = tuple(map(exposure.applied, frames))
            yield Pair(frames[0], frames[1], wholes[0].shape[:2])


def _read(source: Any, _name: str) -> Any:
    return read_image(source) if isinstance(source, str | os.PathLike) else source


def _once_in_a_row(function: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """One pair's second frame is often the next one's first."""
    latest: list[Any] = []

    def remembering(source: Any, name: str) -> Any:
        if not latest or latest[0] is not source:
            latest[:] = source, function(source, name)
        return latest[1]

    return remembering


def results(config: ModelConfig, variables: Variables, pairs: Iterable[Pair]) -> Iterator[Result]:
    """The device works on the next batch while the results of one are fetched and used."""
    refuse_after_fork()
    failures: list[InputError] = []

    def readable() -> Iterator[Pair]:
        try:
            yield from pairs
        except InputError as error:  # What came before a bad frame is still good, also within its batch.
            failures.append(error)

    waiting: Iterable[Result] = ()
    for batch in _started(config, variables, readable()):
        ready, waiting = waiting, batch
        yield from ready
    yield from waiting
    if failures:
        raise failures[0]


def batch_size(size: Size) -> int:
    """A CPU gains nothing from batches."""
    return 1 if jax.default_backend() == "cpu" else int(np.clip(_BATCH_PIXELS // np.prod(size), 1, _LARGEST_BATCH))


def _started(config: ModelConfig, variables: Variables, pairs: Iterable[Pair]) -> Iterator[Iterator[Result]]:
    def encode(frames: list[Frame], count: int) -> prediction.Encoded:
        filled = frames + frames[-1:] * (count - len(frames))  # So that a last, short batch needs no new program.
        return prediction.encode(config, variables, np.stack(filled) if count > 1 else frames[0][None])

    for (shape, _), alike in itertools.groupby(pairs, lambda pair: (pair.first.shape, pair.full_size)):
        count, last_frame, last = batch_size((shape[0], shape[1])), None, None
        while batch := list(itertools.islice(alike, count)):
            count = count if last else len(batch)
            firsts, seconds = [pair.first for pair in batch], [pair.second for pair in batch]
            with memory.advice((shape[0], shape[1])):
                second = encode(seconds, count)
                if last and all(a is b for a, b in zip(firsts, [last_frame, *seconds], strict=False)):
                    first = last if count == 1 else last._replace(maps=_one_earlier(last.maps, second.maps))
                else:
                    first = encode(firsts, count)
                comparison = Comparison(variables, first, second)
                forward = comparison.forward()
            last_frame, last = seconds[-1], second
            yield _results(comparison, forward, batch)


@jax.jit
def _one_earlier(earlier: list[jax.Array], later: list[jax.Array]) -> list[jax.Array]:
    return [jnp.concatenate([a[-1:], b[:-1]]) for a, b in zip(earlier, later, strict=True)]


def _results(comparison: Comparison, forward: Prediction, batch: list[Pair]) -> Iterator[Result]:
    """Results keep their frames, but only the latest keep the device's memory, from which `backward` goes on."""
    config, variables, full_size = comparison.config, comparison.variables, batch[0].full_size
    flows, confidences = _fetch(forward, comparison.size, full_size)
    _latest.append(comparison)
    if_latest = weakref.ref(comparison)

    @functools.cache
    def backward_flows() -> Any:
        if (kept := if_latest()) is None:
            return None
        with memory.advice(kept.size):
            return _fetch(kept.backward(), kept.size, full_size)[0]

    def backward(row: int, pair: Pair) -> np.ndarray:
        if (found := backward_flows()) is not None:
            return found[row]
        return next(results(config, variables, [Pair(pair.second, pair.first, full_size)])).flow

    for row, pair in enumerate(batch):
        confidence = None if confidences is None else np.array(confidences[row])
        yield Result(flows[row], confidence, config.task, functools.partial(backward, row, pair))


def _fetch(predicted: Prediction, size: Size, full_size: Size) -> tuple[np.ndarray, Any]:
    refuse_tracing(predicted[0])  # Under `jit`, even constant frames may give a traced flow.
    with memory.advice(size):  # The device's errors arrive with its results.
        flow, confidence = fitting.crop(jax.device_get(predicted), size)
        if not np.isfinite(flow).all():
            raise InputError("The model's flow is not finite, so its weights are damaged. Use another checkpoint.")
        if size != full_size:
            flow, confidence = jax.device_get(fitting.resize_prediction(flow, confidence, full_size, False))
        return np.pad(flow, ((0, 0), (0, 0), (0, 0), (0, 2 - flow.shape[-1]))), confidence  # Stereo gets its zero v.


def refuse_tracing(*values: Any) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in values):
        raise InputError(
            "estimator(frame1, frame2) gives NumPy arrays, so jit, vmap and grad cannot trace it. "
            "Use estimator.flow(frames1, frames2)."
        )
