"""Running a Python file that the user names: a config, or their own parts."""

import contextlib
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, local_path
from iofpl_jax.io.paths import note_input


def run_script(path: PathLike) -> dict[str, Any]:
    """The names that it defines."""
    if not (file := local_path(path)).is_file():
        raise InputError(f"{file} is not a file. Name a Python file, such as the run's config.")
    note_input(file)
    with mistakes_in(file):
        return runpy.run_path(str(file))


@contextlib.contextmanager
def mistakes_in(path: Path) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, NameError, SyntaxError) as error:
        raise InputError(f"{path} has a mistake: {error}") from error
