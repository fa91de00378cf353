"""Paths as users spell them, and making sure that no output takes the place of an input."""

import contextlib
import errno
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from iofpl_jax.errors import InputError

PathLike = str | os.PathLike[str]
Identity = tuple[int, int, int]

_inputs: list[dict[Identity, Path]] = []  # One for each open `keeping_inputs`. All threads share them.


def local_path(path: PathLike) -> Path:
    """With `~` expanded. Every path passes here where it enters, so that asking whether it exists cannot fail."""
    if address := re.match(r"([a-z][a-z0-9+]+):/+", os.fspath(path), re.IGNORECASE):
        # `Path` would silently take gs://bucket for a folder named `gs:`.
        raise InputError(
            f"{address[1]}://{os.fspath(path)[address.end() :]} is an address, but iofpl-jax uses local paths only. "
            "Give a folder on a local or mounted disk, and copy it to or from there."
        )
    try:
        expanded = Path(os.path.expanduser(path))  # noqa: PTH111 (`Path.expanduser` fails on a file named ~a.png.)
        expanded.stat()
    except ValueError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be a path: {error}.") from error
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            raise InputError(f"Cannot use {path}: {error.strerror}. Check the path.") from error
    return expanded


def _identity(path: PathLike) -> Identity | None:
    """The same for all spellings of a file, also those through a folder that only writing would make."""
    try:
        status = Path(os.path.realpath(local_path(path))).stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_mtime_ns  # A deleted file's number may be given out again.


def refuse_to_overwrite(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    _refuse(outputs, {identity: Path(path) for path in inputs if (identity := _identity(path))})


def _refuse(outputs: Iterable[PathLike], inputs: dict[Identity, Path]) -> None:
    for output in outputs:
        if (identity := _identity(output)) in inputs:
            raise InputError(f"Writing {output} would overwrite the input {inputs[identity]}. Choose another output.")


@contextlib.contextmanager
def keeping_inputs() -> Iterator[None]:
    """In here, no file that has been read is replaced. This catches what a command's own early check does not know."""
    _inputs.append({})
    try:
        yield
    finally:
        _inputs.pop()


def note_input(path: Path) -> None:
    for inputs in _inputs:
        if identity := _identity(path):
            inputs[identity] = path


def refuse_if_input(output: Path) -> None:
    for inputs in _inputs:
        _refuse([output], inputs)
