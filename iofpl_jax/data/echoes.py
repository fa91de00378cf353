"""Data echoing (Choi et al., 2019): a GPU that outruns the loader sees each batch again later, mirrored."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from iofpl_jax.data.pipeline import Batch

_DELAY = 8  # In new batches. Neighbouring steps on the same scenes would have much the same gradient.
_SIGNS = ((1, 1), (-1, -1), (-1, 1), (1, -1))  # Of x and y.


def mirrored(batch: Batch, signs: tuple[int, int]) -> Batch:
    """For NumPy's arrays or JAX's, with any leading axes."""

    def of(name: str, array: Any) -> Any:
        if array is None or name == "sparse":
            return array
        if name.endswith("valid"):
            return array[..., :: signs[1], :: signs[0]]
        array = array[..., :: signs[1], :: signs[0], :]
        return array * np.array(signs, np.float32) if name in ("flow", "backward", "pseudo_flow") else array

    return Batch(*map(of, Batch._fields, batch))


def echoed(
    batches_from: Callable[[int], Generator[Batch, None, None]],
    start: int,
    size: int,
    showings: int,
    mirror: Any = mirrored,
) -> Generator[Batch, None, None]:
    """Each batch `showings` times. Like its source, it is a pure function of the position, in pairs."""
    skipped = start // size % showings
    window: collections.deque[Batch] = collections.deque(maxlen=(showings - 1) * _DELAY + 1)
    with contextlib.closing(batches_from((start - skipped * size) // showings)) as source:
        window.extend(itertools.islice(source, (showings - 1) * _DELAY))
        for batch in source:
            window.append(batch)
            for echo in range(skipped, showings):
                yield mirror(window[-1 - echo * _DELAY], _SIGNS[echo]) if echo else batch
            skipped = 0
