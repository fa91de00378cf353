"""Which pairs of the footage to learn from, and which to hold back for the verdict."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.inference.scaling import read_pairs
from iofpl_jax.io.pixels import to_uint8

_WINDOW_PIXELS = 480_000  # Larger frames give a window each, so that the budget covers more of the footage.
_BUDGET_PIXELS, _MOST_PAIRS = 7_000_000, 64
_MOST_HELD_BACK = 4
_SMALLEST_SIDE = 32


class TrainingPair(NamedTuple):
    name: str
    first: UInt8[np.ndarray, "height width 3"]
    second: UInt8[np.ndarray, "height width 3"]

    def cut(self, rows: slice, columns: slice) -> "TrainingPair":
        return TrainingPair(
            self.name, *(np.ascontiguousarray(frame[rows, columns]) for frame in (self.first, self.second))
        )


def select(clip: Clip, count: int | None, max_side: int | None) -> tuple[list[TrainingPair], list[TrainingPair]]:
    """Evenly spread pairs to learn from, and the last few, held back. A single pair holds back its right quarter."""
    pairs = [*_spread(clip, count, max_side)]
    if len(pairs) == 1:
        edge = pairs[0].first.shape[1] * 3 // 4
        pairs = [pairs[0].cut(slice(None), columns) for columns in (slice(edge), slice(edge, None))]
    held = min(max(len(pairs) // 5, 1), _MOST_HELD_BACK)
    for pair in pairs[:-held]:
        if min(pair.first.shape[:2]) < _SMALLEST_SIDE:
            height, width, _ = pair.first.shape
            raise InputError(
                f"Pair {pair.name} leaves {width}×{height} pixels, but adapting needs {_SMALLEST_SIDE} a side."
            )
    return pairs[:-held], pairs[-held:]


def _spread(clip: Clip, count: int | None, max_side: int | None) -> Iterator[TrainingPair]:
    stream = clip.pairs()
    first = next(stream)
    if count is None:
        height, width, _ = _prepared(first, max_side).first.shape
        count = min(_BUDGET_PIXELS // (height * width), _MOST_PAIRS)
    wanted = np.linspace(0, clip.length - 1, min(count, clip.length)).round().tolist()
    for pair in itertools.chain([first], stream):
        if pair.position >= wanted[0]:  # The next pair stands in for a damaged one.
            yield _prepared(pair, max_side)
            if not (wanted := [position for position in wanted if position > pair.position]):
                return


def _prepared(pair: FramePair, max_side: int | None) -> TrainingPair:
    """Exposed and scaled as for predicting."""
    (read,) = read_pairs([(pair.first, pair.second)], max_side)
    size = read.first.shape[:2]
    height = min(size[0], max(_WINDOW_PIXELS // size[1], math.isqrt(_WINDOW_PIXELS // 2)))
    window = np.array([height, min(size[1], _WINDOW_PIXELS // height)])
    corner = np.random.default_rng(pair.position).integers(size - window + 1)
    whole = TrainingPair(pair.name, to_uint8(read.first), to_uint8(read.second))
    return whole.cut(*map(slice, corner, corner + window))
