"""Paths as users spell them, and the one rule for which files a command may replace."""

import contextlib
import errno
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from iofpl_jax.errors import InputError

PathLike = str | os.PathLike[str]
Identity = tuple[int, int, int]


@dataclass
class _Command:
    overwrite: bool
    inputs: dict[Identity, Path] = field(default_factory=dict)
    own: set[Path] = field(default_factory=set)
    """The files that it may replace, and the folders in which it may replace any."""


_commands: list[_Command] = []  # All threads share them.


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
def keeping_files(overwrite: bool) -> Iterator[None]:
    """In here, a file that has been read is never replaced. Any other needs `overwrite`, or `may_replace`."""
    _commands.append(_Command(overwrite))
    try:
        yield
    finally:
        _commands.pop()


def note_input(path: Path) -> None:
    for command in _commands:
        if identity := _identity(path):
            command.inputs[identity] = path


def may_replace(*paths: Path) -> None:
    for command in _commands:
        command.own |= {path.absolute() for path in paths}


def check_replaceable(output: Path) -> None:
    for command in _commands:
        _refuse([output], command.inputs)
        if command.own.isdisjoint([output.absolute(), *output.absolute().parents]) and output.is_file():
            _refuse_unless_asked(output)


def claim(folder: Path, names: Iterable[str], is_own: bool) -> None:
    """For a run that is about to write these `names` in `folder`. It resumes there if it `is_own`."""
    for path in (folder / name for name in names if not is_own):
        if path.is_file() or any(path.glob("*")):
            _refuse_unless_asked(path)
    may_replace(folder)


def _refuse_unless_asked(path: Path) -> None:
    if not any(command.overwrite for command in _commands):
        raise InputError(f"{path} already exists. Choose another place, or replace it with the command's --overwrite.")


@contextlib.contextmanager
def plainly_named(folder: Path) -> Iterator[Path]:
    """The same folder for Orbax, which reads a path as a URL, and a backslash as a separator."""
    if not re.search(r"[\\%?#|]", (folder := folder.resolve()).as_posix()):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch, "folder")).symlink_to(folder)
        yield link
