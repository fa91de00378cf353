"""Which frames of a sequence make a pair."""

import itertools
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from iofpl_jax.errors import InputError, unknown
from iofpl_jax.io.ordering import STATE_THE_ORDER, is_in_two_runs, shots_of, steps_between

Item = TypeVar("Item")

_KINDS = ("consecutive", "double")


@dataclass(frozen=True)
class Pairing:
    """With a `step` of 2, `consecutive` gives (0, 2), (2, 4), … and `double` gives (0, 1), (4, 5), …"""

    kind: str | None = None
    """None is `consecutive`, unless the names speak against it."""
    step: int = 1

    def __post_init__(self) -> None:
        if self.kind not in (*_KINDS, None):
            raise unknown("pairing", self.kind, _KINDS)
        if not isinstance(self.step, numbers.Integral) or self.step < 1:
            raise InputError(f"step must be a whole number from 1 up, but is {self.step!r}.")

    @property
    def is_double(self) -> bool:
        return self.kind == "double"

    @property
    def gap(self) -> int:
        """From a pair's first frame to its second, in frames."""
        return 1 if self.is_double else self.step

    @property
    def stride(self) -> int:
        """From one pair to the next, in frames."""
        return 2 * self.step if self.is_double else self.step

    def starts(self, count: int, source: object) -> range:
        """The numbers of the pairs' first frames, among `count`."""
        if self.is_double and count % 2:
            raise InputError(
                f"{source} has {count} frames, an odd number, so one of its double frames lacks a half. "
                "Find it: all later pairs would be shifted."
            )
        if count <= self.gap:
            raise InputError(f"{source} has {count} frames, but one pair needs {self.gap + 1}.")
        return range(0, count - self.gap, self.stride)

    def pairs(self, frames: Iterable[Item]) -> Iterator[tuple[Item, Item]]:
        if not self.is_double:
            return itertools.pairwise(itertools.islice(frames, 0, None, self.step))
        frames = iter(frames)
        return itertools.islice(zip(frames, frames, strict=False), 0, None, self.step)

    def check_names(self, files: list[Path]) -> None:
        """Names such as B0001_a and B0001_b tell of double frames."""
        shots = shots_of(files)
        if shots and self.kind is None:
            raise InputError(
                f"{files[0].name} and {files[1].name} are named like double frames. For the pairs (0, 1), (2, 3), … "
                'use --pairing double, or pairing="double". To pair across the shots too, say consecutive. '
                "A list file can also state the pairs."
            )
        if self.is_double and not shots and is_in_two_runs(files):
            middle = files[len(files) // 2].name
            raise InputError(
                f"The numbers start anew at {middle}, so all first halves may come first. {STATE_THE_ORDER}"
            )
        for file, shot, other in itertools.zip_longest(files[::2], shots[::2], shots[1::2]):
            if self.is_double and shot != other:
                raise InputError(f"{file} lacks the other half of its double frame. Add that, or move this one away.")

    def first_skip(self, files: list[Path]) -> str:
        """Where the numbers step unevenly from a pair's first frame to its second. Empty if nowhere."""
        steps = dict(enumerate(steps_between(files)))
        steps = {index: step for index, step in steps.items() if not (self.is_double and index % 2)}
        least = min(steps.values(), default=0)
        skips = (files[index : index + 2] for index, step in steps.items() if 2 * step > 3 * least)
        return next((f"The numbers skip from {before} to {after.name}" for before, after in skips), "")
