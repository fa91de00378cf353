"""What all formats share: opening with a clear error, limits on size and version, and atomic writing."""

import contextlib
import json
import math
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from iofpl_jax.errors import InputError

PathLike = str | os.PathLike[str]

MAX_SIDE = 32768
MAX_PIXELS = 2**26  # 8192 × 8192, about twice an 8K frame.


def local_path(path: PathLike) -> Path:
    """`Path` would silently take gs://bucket for a folder named `gs:`."""
    if address := re.match(r"([a-z][a-z0-9+]+):/+", os.fspath(path), re.IGNORECASE):
        raise InputError(
            f"{address[1]}://{os.fspath(path)[address.end() :]} is an address, but iofpl-jax uses local paths only. "
            "Give a folder on a local or mounted disk, and copy it to or from there."
        )
    return Path(path).expanduser()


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


def refuse_to_overwrite(output: Path, source: Path) -> None:
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"Writing {output} would overwrite the input {source}. Choose another output.")


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that must exist and hold something."""
    try:
        stream = local_path(path).open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with stream:
        if os.fstat(stream.fileno()).st_size == 0:
            raise InputError(f"{path} is empty. Download or write it again.")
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
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that takes the place of `path` once it is fully written."""
    path = local_path(path)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_bytes(path: PathLike, *parts: bytes) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(parts)


def write_json(path: PathLike, content: Any) -> None:
    write_bytes(path, json.dumps(content, indent=2, ensure_ascii=False).encode(), b"\n")


def natural_order(name: PathLike) -> list[str | int]:
    """A sort key under which frame10 follows frame9."""
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(re.split(r"(\d+)", str(name)))]


def visible_entries(folder: Path) -> list[Path]:
    """A folder's entries in natural order, without `.DS_Store`, `._*` and other hidden files."""
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith("."))
    return sorted(entries, key=lambda entry: natural_order(entry.name))
