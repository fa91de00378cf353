"""Large arrays in a form small enough to store, and in which every value still counts. It needs NumPy alone."""

import zlib
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from jaxtyping import Float

_BUCKETS = 24


def generator(name: str) -> np.random.RandomState:
    """Its draws depend on `name` alone. Unlike `Generator`, this class is frozen across NumPy's releases."""
    return np.random.RandomState(zlib.crc32(name.encode()))


def sketch(name: str, array: ArrayLike) -> "Float[np.ndarray, 'buckets']":
    """A count sketch: each value adds to one bucket, with a random sign. It keeps distances to about a sixth."""
    values = np.ravel(array).astype(np.float64)
    signed = values * (2 * generator(name).randint(2, size=values.size, dtype=np.int8) - 1)
    return np.pad(signed, (0, -signed.size % _BUCKETS)).reshape(-1, _BUCKETS).sum(0)


def distance(found: "Float[np.ndarray, 'buckets']", expected: "Float[np.ndarray, 'buckets']") -> float:
    """Relative to `expected`, unless that is zero. NaN counts as infinitely far."""
    relative = np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1)
    return float(np.nan_to_num(relative, nan=np.inf, posinf=np.inf))
