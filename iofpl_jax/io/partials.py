"""The hidden file in which an output grows, and removing it however the process ends."""

import contextlib
import os
import signal
import sys
import threading
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_open: set[Path] = set()


@contextlib.contextmanager
def partial_file(path: Path) -> Iterator[Path]:
    """An empty file beside `path`. It is gone afterwards, unless it was renamed."""
    partial = path.with_name(f"{_prefix(path)}{uuid.uuid4().hex[:8]}.partial{path.suffix[:16]}")
    with _removed_on_signals():
        _open.add(partial)
        try:
            with partial.open("xb") as stream:
                _lock(stream.fileno())
                if sys.platform == "win32":  # It cannot rename an open file.
                    stream.close()
                yield partial
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
            _open.discard(partial)


def remove_abandoned(path: Path) -> None:
    """What an earlier writing of `path` left when it was killed. A living process holds the lock on its own."""
    for partial in path.parent.glob(f"{_prefix(path)}*.partial*"):
        with contextlib.suppress(OSError), partial.open("r+b") as stream:
            if _lock(stream.fileno()):
                partial.unlink()


def _prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):08x}"  # The name itself may already be as long as one can be.


def _lock(descriptor: int) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):  # Windows and some cluster file systems have no such locks.
        return False
    return True


@contextlib.contextmanager
def _removed_on_signals() -> Iterator[None]:
    """Only signals that would end the process at once are taken, and they still do."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING_SIGNALS if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, _remove_and_end)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _remove_and_end(number: int, _frame: object) -> None:
    for partial in list(_open):
        with contextlib.suppress(OSError):
            partial.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process is not ended by a signal that it does not handle.
