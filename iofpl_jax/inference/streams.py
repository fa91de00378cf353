"""Results for a stream of pairs, in batches, with each frame of a clip encoded once."""

import collections
import functools
import itertools
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.forks import refuse_after_fork
from iofpl_jax.inference import fitting, masks, memory, prediction
from iofpl_jax.inference.fitting import Prediction, Size
from iofpl_jax.inference.prediction import Comparison
from iofpl_jax.inference.result import Result
from iofpl_jax.inference.scaling import Frame, ScaledPair
from iofpl_jax.io.flow import Mask
from iofpl_jax.io.pixels import scaled
from iofpl_jax.models import ModelConfig, Variables

_BATCH_PIXELS, _LARGEST_BATCH = 2**22, 8  # On an accelerator.


def results(
    config: ModelConfig, variables: Variables, pairs: Iterable[ScaledPair], latest: list[Comparison] | None = None
) -> Iterator[Result]:
    """The device works on the next batch while the results of one are fetched and used.

    Results keep their frames but none of the device's memory. `latest` keeps the last batch's, while the caller
    keeps the list, and a result's `backward` then goes on from there.
    """
    refuse_after_fork()
    failures: list[InputError] = []

    def readable() -> Iterator[ScaledPair]:
        try:
            yield from pairs
        except InputError as error:  # What came before a bad frame is still good, also within its batch.
            failures.append(error)

    waiting: Iterable[Result] = ()
    for batch in _started(config, variables, readable(), [] if latest is None else latest):
        ready, waiting = waiting, batch
        yield from ready
    yield from waiting
    if failures:
        raise failures[0]


def masked_results(
    config: ModelConfig, variables: Variables, pairs: Iterable[ScaledPair], latest: list[Comparison] | None = None
) -> Iterator[Result]:
    """A pair with pixels to ignore is predicted twice, since the first flow tells what to paint there."""
    begun: collections.deque[ScaledPair] = collections.deque()
    masks_due: collections.deque[Any] = collections.deque()

    def drafts(masked: Iterable[ScaledPair]) -> Iterator[ScaledPair]:
        for pair in masked:
            begun.append(pair)
            yield pair._replace(full_size=pair.first.shape[:2], is_context=False)

    def repainted(masked: Iterable[ScaledPair]) -> Iterator[ScaledPair]:
        for draft in results(config, variables, drafts(masked)):
            first, second, full_size, follows, ignored, _ = begun.popleft()
            masks_due.append(ignored)
            yield ScaledPair(*masks.filled_by_motion(first, second, draft.flow, masks_due[-1]), full_size, follows)

    for is_plain, alike in itertools.groupby(pairs, lambda pair: pair.ignored is None):
        for result in results(config, variables, alike if is_plain else repainted(alike), latest):
            yield result if is_plain else _unknown_where(config, masks_due.popleft(), result)


def _unknown_where(config: ModelConfig, ignored: Mask, result: Result) -> Result:
    def hidden(flow: np.ndarray) -> np.ndarray:
        return masks.painted(flow, ignored, np.full_like(flow, np.nan))

    confidence = None if result.confidence is None else result.confidence * ~ignored
    backward = (lambda: hidden(result.backward)) if config.components == 2 else None
    return Result(hidden(result.flow), confidence, result.task, backward)


def batch_size(size: Size) -> int:
    """A CPU gains nothing from batches."""
    return 1 if jax.default_backend() == "cpu" else int(np.clip(_BATCH_PIXELS // np.prod(size), 1, _LARGEST_BATCH))


def _started(
    config: ModelConfig, variables: Variables, pairs: Iterable[ScaledPair], latest: list[Comparison]
) -> Iterator[Iterator[Result]]:
    def encode(frames: list[Frame], count: int) -> prediction.Encoded:
        filled = frames + frames[-1:] * (count - len(frames))  # So that a last, short batch needs no new program.
        return prediction.encode(config, variables, np.stack([*map(scaled, filled)]) if count > 1 else frames[0][None])

    for (shape, _), alike in itertools.groupby(pairs, lambda pair: (pair.first.shape, pair.full_size)):
        count, last_frame, last, earlier = batch_size((shape[0], shape[1])), None, None, None
        while batch := list(itertools.islice(alike, count)):
            count = count if last else len(batch)
            firsts, seconds = [pair.first for pair in batch], [pair.second for pair in batch]
            with memory.advice((shape[0], shape[1])):
                second = encode(seconds, count)
                if last and all(a is b for a, b in zip(firsts, [last_frame, *seconds], strict=False)):
                    first = last if count == 1 else last._replace(maps=_one_earlier(last.maps, second.maps, count))
                else:
                    first = encode(firsts, count)
                comparison = Comparison(variables, first, second)
                follows = [pair.follows for pair in batch] + [False] * (count - len(batch))
                previous = _previous(earlier, comparison.recollection, follows)
                forward = None if all(pair.is_context for pair in batch) else comparison.forward(previous)
            last_frame, last, earlier = seconds[-1], second, comparison.recollection
            if forward:
                yield _results(comparison, forward, batch, latest)


def _previous(earlier: Any, later: Any, follows: list[bool]) -> Any:
    """For each pair of the later batch that follows another, that one's `recollection`."""
    if later is None or not any(follows):
        return None
    if len(follows) == 1:
        return earlier
    wanted = np.reshape([follows[0] and earlier is not None, *follows[1:]], (-1, 1, 1, 1))
    return jax.tree.map(lambda rows: jnp.where(wanted, rows, 0), _one_earlier(earlier or later, later, len(follows)))


@functools.partial(jax.jit, static_argnames="count")
def _one_earlier(earlier: Any, later: Any, count: int) -> Any:
    """Of two batches of `count` frames or pairs. Each may have several rows."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[-len(a) // count :], b[: -len(b) // count]]), earlier, later)


def _results(
    comparison: Comparison, forward: Prediction, batch: list[ScaledPair], latest: list[Comparison]
) -> Iterator[Result]:
    config, variables, full_size = comparison.config, comparison.variables, batch[0].full_size
    flows, confidences = _fetch(forward, comparison.size, full_size)
    latest[:] = [comparison]
    if_latest = weakref.ref(comparison)

    @functools.cache
    def backward_flows() -> Any:
        if (kept := if_latest()) is None:
            return None
        with memory.advice(kept.size):
            return _fetch(kept.backward(), kept.size, full_size)[0]

    def backward(row: int, pair: ScaledPair) -> np.ndarray:
        if (found := backward_flows()) is not None:
            return found[row]
        return next(results(config, variables, [ScaledPair(pair.second, pair.first, full_size)])).flow

    for row, pair in enumerate(batch):
        confidence = None if confidences is None else np.array(confidences[row])
        predict_backward = functools.partial(backward, row, pair) if config.components == 2 else None
        yield Result(flows[row], confidence, config.task, predict_backward)


def _fetch(predicted: Prediction, size: Size, full_size: Size) -> tuple[np.ndarray, Any]:
    refuse_tracing(predicted[0])  # Under `jit`, even constant frames may give a traced flow.
    with memory.advice(size):  # The device's errors arrive with its results.
        flow, confidence = fitting.crop(memory.fetched(predicted), size)
        if not np.isfinite(flow).all():
            raise InputError("The model's flow is not finite, so its weights are damaged. Use another checkpoint.")
        if size != full_size:
            flow, confidence = memory.fetched(fitting.resize_prediction(flow, confidence, full_size, False))
        is_stereo = flow.shape[-1] == 1
        return np.concatenate([flow, np.zeros_like(flow)], -1) if is_stereo else np.array(flow), confidence


def refuse_tracing(*values: Any) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in values):
        raise InputError(
            "estimator(frame1, frame2) gives NumPy arrays, so jit, vmap and grad cannot trace it. "
            "Use estimator.flow(frames1, frames2)."
        )
