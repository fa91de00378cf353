"""95% intervals over seeds, by Student's t."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Seeds = Float[np.ndarray, "seeds"]


class Interval(NamedTuple):
    centre: float
    low: float
    high: float

    def __format__(self, specification: str) -> str:
        centre, low, high = (format(value, specification).replace("-", "−") for value in self)
        return f"{centre} ({low} to {high})"

    def side_of(self, threshold: float) -> int:
        """1 if it lies wholly above, −1 if wholly below, and 0 if it cannot tell."""
        return int(self.low > threshold) - int(self.high < threshold)


def mean(values: Seeds) -> Interval:
    """It needs two values or more."""
    margin = special.stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values))
    return Interval(*(float(np.mean(values) + step * margin) for step in (0, -1, 1)))


def ratio(values: Seeds) -> Interval:
    """The geometric mean, under which a halving and a doubling cancel."""
    return Interval(*np.exp(mean(np.log(values))).tolist())


def gain(before: Seeds, after: Seeds) -> Interval:
    """By how many per cent an error falls, from runs that are paired by seed."""
    centre, low, high = ratio(after / before)
    return Interval(*(100 * (1 - share) for share in (centre, high, low)))
