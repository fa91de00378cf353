"""What keeps a long run safe: a lock on its folder, and stopping cleanly on a signal."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import local_path
from iofpl_jax.training import devices


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after it had saved."""

    def __init__(self, number: signal.Signals) -> None:
        super().__init__(number.name)
        self.exit_status = 128 + number


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """The operating system holds the lock, so a killed run leaves none behind."""
    try:
        held = filelock.FileLock(local_path(workdir) / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another run is using {workdir}. Stop it, or choose another --workdir.") from None
    except OSError as error:
        raise InputError(f"Cannot write to the work directory {workdir}: {error.strerror}.") from error
    with held:
        yield


@contextlib.contextmanager
def stop_requests() -> Iterator[list[signal.Signals]]:
    """A list that gains SIGINT or SIGTERM when it arrives. A second signal has its usual effect."""
    received: list[signal.Signals] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main_thread}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def note(number: int, _frame: object) -> None:
        received.append(signal.Signals(number))
        restore()

    for number in previous:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


def agreed_signal(received: list[signal.Signals]) -> signal.Signals | None:
    """A signal if any process has received one. All must call this at the same step."""
    anywhere = devices.sum_over_processes(np.array([len(received)], np.int32))[0]
    return next(iter(received), signal.SIGTERM) if anywhere else None
