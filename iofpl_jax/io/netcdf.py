"""A series of fields as a NetCDF file in the classic 64-bit format, which grows by one record at a time."""

import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from iofpl_jax.io.files import PathLike, replacing

_COUNT_AT = 4  # The header's number of records follows its signature.


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]


@contextlib.contextmanager
def series_writer(
    path: PathLike, variables: dict[str, Variable], axes: dict[str, np.ndarray], attributes: dict[str, Any]
) -> Iterator[Callable[[dict[str, np.ndarray]], None]]:
    """Yields a function that appends one record: a float array for each variable whose first dimension is `time`.

    SciPy holds a whole file in memory. So it encodes each record as a file of its own, and their ends are joined.
    """
    from scipy.io import netcdf_file  # Slow to import.

    def encoded(record: dict[str, np.ndarray]) -> bytes:
        with netcdf_file(content := io.BytesIO(), "w", version=2) as file:
            for name, length in {"time": None, **{name: len(axis) for name, axis in axes.items()}}.items():
                file.createDimension(name, length)
            for name, values in (axes | {name: array[None] for name, array in record.items()}).items():
                stored = file.createVariable(name, values.dtype, variables[name].dimensions)
                stored[:] = values
                for key, value in variables[name].attributes.items():
                    setattr(stored, key, value)
            for key, value in attributes.items():
                setattr(file, key, value)
            file.flush()
            return content.getvalue()

    with replacing(path, slowly=True) as temporary, temporary.open("wb") as stream:
        count = 0

        def append(record: dict[str, np.ndarray]) -> None:
            nonlocal count
            stream.write(encoded(record)[-sum(array.nbytes for array in record.values()) if count else 0 :])
            count += 1

        yield append
        stream.seek(_COUNT_AT)
        stream.write(count.to_bytes(4, "big"))
