"""A folder of things that can be made again. No fault of it is an error: an entry is then simply absent."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

from iofpl_jax.errors import InputError
from iofpl_jax.folders import cache_folder
from iofpl_jax.io.files import write_bytes

LIMIT = 2**30  # Bytes, of our programs and JAX's together. Other files in the folder are left alone.
_DIGEST_SIZE = hashlib.sha256().digest_size


def read(key: str) -> bytes | None:
    if not (path := _path(key)):
        return None
    try:
        # Entries are machine code, so another user's are not run.
        if hasattr(os, "getuid") and path.stat().st_uid not in (0, os.getuid()):
            return None
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # `prune` goes by the last use.
    digest, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return content if digest == _digest(key, content) else None


def write(key: str, content: bytes) -> None:
    """Whole or not at all, so that processes can share the folder."""
    if path := _path(key):
        with contextlib.suppress(InputError):
            write_bytes(path, _digest(key, content), content)
        prune()


def prune() -> None:
    """Deletes the files that were used longest ago, until the rest fit the limit."""
    folder, files = cache_folder(), []
    with contextlib.suppress(OSError):
        for path in (*folder.glob("programs/*"), *folder.glob("xla/**/*")) if folder else ():
            with contextlib.suppress(OSError):
                if stat.S_ISREG((status := path.lstat()).st_mode):
                    files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > LIMIT:
            with contextlib.suppress(OSError):
                path.unlink()


def _path(key: str) -> Path | None:
    folder = cache_folder()
    return folder / "programs" / hashlib.sha256(key.encode()).hexdigest() if folder else None


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
