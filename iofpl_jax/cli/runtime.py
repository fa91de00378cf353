"""Process-wide settings that suit a command, but that a library must leave to its caller."""

import ctypes
import logging
import os
import platform
import sys
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


class _AboveProgressBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write("Warning: " * (record.levelno >= logging.WARNING) + self.format(record), file=sys.stderr)


def configure() -> None:
    """Call this before JAX is imported. What the user has set in the environment stays."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "iofpl_jax"
    if _is_writable(cache):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache / "xla"))
    for name, quiet in (("TF_CPP_MIN_LOG_LEVEL", "3"), ("OPENCV_LOG_LEVEL", "OFF"), ("OPENCV_FFMPEG_LOGLEVEL", "-8")):
        os.environ.setdefault(name, quiet)
    logging.getLogger("absl").setLevel(logging.CRITICAL)

    logger = logging.getLogger("iofpl_jax")
    logger.handlers, logger.propagate = [_AboveProgressBar()], False
    logger.setLevel(logging.INFO)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def keep_freed_memory() -> None:
    """Stop glibc from returning large blocks to the system, for training on a CPU.

    XLA allocates a step's scratch memory anew every time, and faulting it in again is a real share of the step.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, -1)):
            ctypes.CDLL(None).mallopt(option, value)
