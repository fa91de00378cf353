"""What all formats share: opening with a clear error, limits on size and version, and atomic writing."""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.io import partials
from iofpl_jax.io.paths import PathLike, check_replaceable, local_path, note_input

MAX_SIDE = 32768
MAX_PIXELS = 2**26  # 8192 × 8192, about twice an 8K frame.


def check_size(path: PathLike, height: int, width: int) -> None:
    """Call this on a header's claim, before allocating anything."""
    if height < 1 or width < 1:
        raise InputError(f"{path} claims a size of {width}×{height} pixels, so it is damaged or empty.")
    if max(height, width) > MAX_SIDE or height * width > MAX_PIXELS:
        raise InputError(
            f"{path} claims a size of {width}×{height} pixels, over the limit of {MAX_PIXELS:,} pixels "
            f"and {MAX_SIDE} a side. It is damaged, or must be scaled down."
        )


def check_version(path: PathLike, version: int, supported: int) -> None:
    if version > supported:
        raise InputError(
            f"{path} has format version {version}, but this iofpl-jax reads up to {supported}. Upgrade it."
        )


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that must exist and hold something."""
    try:
        if (found := local_path(path)).is_fifo():  # Opening it would wait for a writer.
            raise InputError(f"{path} is a pipe, but a file is needed. Save what comes through it first.")
        stream = found.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with stream:
        if os.fstat(stream.fileno()).st_size == 0:
            raise InputError(f"{path} is empty. Download or write it again.")
        note_input(found)
        yield stream


def read_values(stream: BinaryIO, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The rest of a file, as an array of the shape that its header gave."""
    check_size(stream.name, *shape[:2])
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    present = os.fstat(stream.fileno()).st_size - stream.tell()
    if present < needed:
        raise InputError(
            f"{stream.name} is truncated: {shape[1]}×{shape[0]} pixels need {needed:,} bytes, "
            f"but it has {present:,}. Download or write it again."
        )
    return np.fromfile(stream, dtype, math.prod(shape)).reshape(shape)


@contextlib.contextmanager
def replacing(path: PathLike, *, slowly: bool = False) -> Iterator[Path]:
    """Yields a temporary path that takes the place of `path` once it is fully written.

    A library that writes there must notice a write that is cut short. Most do not, so let them fill a buffer for
    `write_bytes`. What is written `slowly` may have been killed before, and clears away what that left.
    """
    with _writing(path) as (path, temporary):
        if slowly:
            partials.remove_abandoned(path)
        yield temporary
        if path.exists():  # Or a power cut could leave neither the old content nor the new.
            with temporary.open("r+b") as stream:
                os.fsync(stream.fileno())
        temporary.replace(path)


def check_writable(path: PathLike) -> None:
    """Call this before long work, so that its result has somewhere to go. It leaves nothing behind."""
    new_folders = [folder for folder in local_path(path).parents if not folder.exists()]
    with _writing(path):
        pass
    for folder in new_folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def _writing(path: PathLike) -> Iterator[tuple[Path, Path]]:
    path = local_path(path)
    check_replaceable(path)
    try:
        if blocker := next((folder for folder in path.parents if folder.is_file()), None):
            raise InputError(f"Cannot write {path}: {blocker} is a file, not a folder.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is a {'folder' if path.is_dir() else 'device or pipe'}.")
        with partials.partial_file(path) as temporary:
            yield path, temporary
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_bytes(path: PathLike, *parts: bytes) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(parts)


def write_json(path: PathLike, content: Any) -> None:
    write_bytes(path, json.dumps(content, indent=2, ensure_ascii=False).encode(), b"\n")


def natural_order(name: PathLike) -> list[str | int]:
    """A sort key under which frame10 follows frame9."""
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(re.split(r"(\d+)", str(name)))]


def visible_entries(folder: Path) -> list[Path]:
    """A folder's entries in natural order, without hidden files such as `.DS_Store`. A file has none."""
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from error
    return sorted(entries, key=lambda entry: natural_order(entry.name))
