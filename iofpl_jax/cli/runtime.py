"""Process-wide settings that suit a command, but that a library must leave to its caller."""

import contextlib
import gc
import glob
import logging
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from iofpl_jax.folders import cache_folder

_DAMAGED_ENTRY = "Error reading persistent compilation cache entry for"


class _AboveProgressBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write("Warning: " * (record.levelno >= logging.WARNING) + self.format(record), file=sys.stderr)


def configure(*, several_hosts: bool = False) -> None:
    """Call this before JAX is imported. What the user has set in the environment stays."""
    for name, quiet in (("TF_CPP_MIN_LOG_LEVEL", "2"), ("OPENCV_LOG_LEVEL", "OFF")):
        os.environ.setdefault(name, quiet)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, and stall SOAP on a busy CPU.
    # Only process 0 writes JAX's cache. On resuming it would skip compiling, while the other hosts wait for its share
    # of the GPUs' autotuning.
    if not several_hosts and (folder := cache_folder()) and _is_writable(folder):
        from iofpl_jax.io import cache  # It loads OpenCV, which reads the settings above.

        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "xla"))
        cache.prune()
    gc.set_threshold(50_000)  # Importing and tracing make many objects, and little garbage.
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    sys.unraisablehook = _report_unraisable

    logger = logging.getLogger("iofpl_jax")
    logger.handlers, logger.propagate = [_AboveProgressBar()], False
    logger.setLevel(logging.INFO)
    _route_warnings(logger)


def _route_warnings(logger: logging.Logger) -> None:
    """Warnings for the user read like the command's own, without a line of source code."""
    usual = getattr(warnings.showwarning, "usual", warnings.showwarning)

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is not UserWarning:
            usual(message, category, *place)
        elif not _healed_jax_cache(str(message)):
            logger.warning("%s", message)

    show.usual = usual  # type: ignore[attr-defined]
    warnings.showwarning = show  # type: ignore[assignment]
    warnings.filterwarnings("always", _DAMAGED_ENTRY)


def _healed_jax_cache(warning: str) -> bool:
    """JAX warns of a damaged entry and compiles anew, but replaces no entry that exists. So that warning deletes it."""
    damaged, folder = re.match(f"{_DAMAGED_ENTRY} '(.*?)'", warning), cache_folder()
    if not damaged or not folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") != str(folder / "xla"):
        return False
    for entry in folder.glob(f"xla/{glob.escape(damaged[1])}-*"):  # It names the program, but not which of its entries.
        with contextlib.suppress(OSError):
            entry.unlink()
    return True


def _report_unraisable(unraisable: Any) -> None:
    """After a damaged checkpoint, Orbax's other reads end on a loop that it has closed. That is no news."""
    if str(unraisable.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(unraisable)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
