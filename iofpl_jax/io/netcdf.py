"""A series of fields as a NetCDF file in the classic 64-bit format, which grows by one record at a time."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from iofpl_jax.io.files import PathLike, replacing


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]


@contextlib.contextmanager
def series_writer(
    path: PathLike, variables: dict[str, Variable], axes: dict[str, np.ndarray], attributes: dict[str, Any]
) -> Iterator[Callable[[dict[str, np.ndarray]], None]]:
    """Yields a function that appends one record: a float array for each variable whose first dimension is `time`."""
    import netCDF4  # Slow to import.

    def stored(name: str, values: np.ndarray) -> Any:
        if name not in file.variables:
            file.createVariable(name, values.dtype, variables[name].dimensions).setncatts(variables[name].attributes)
        return file[name]

    def append(record: dict[str, np.ndarray]) -> None:
        count = len(file.dimensions["time"])
        for name, values in record.items():
            stored(name, values)[count] = values

    with (
        replacing(path, slowly=True) as temporary,
        netCDF4.Dataset(temporary, "w", format="NETCDF3_64BIT_OFFSET") as file,
    ):
        file.setncatts(attributes)
        file.createDimension("time")
        for name, axis in axes.items():
            file.createDimension(name, len(axis))
            stored(name, axis)[:] = axis
        yield append
