"""What made a run: one record for each time that it was started or resumed."""

import collections
import contextlib
import datetime
import platform
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import iofpl_jax

FILE = "provenance.jsonl"
FORMAT_VERSION = 1
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy")


def record(step: int) -> dict[str, Any]:
    checkout = Path(iofpl_jax.__file__).parents[1]
    versions = {name: found.version for name in _LIBRARIES for found in metadata.distributions(name=name)}
    return {
        "format_version": FORMAT_VERSION,
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "step": step,
        "command": shlex.join(sys.argv),
        "directory": str(Path.cwd()),
        "versions": {"iofpl-jax": iofpl_jax.__version__, "python": platform.python_version(), **versions},
        "devices": collections.Counter(device.device_kind for device in jax.devices()),
        "platform": jax.devices()[0].client.platform_version,
        "processes": jax.process_count(),
        "commit": _commit(checkout) if (checkout / ".git").exists() else None,
        "directory_commit": _commit(Path.cwd()),
    }


def _commit(folder: Path) -> str | None:
    """With `-dirty` if tracked files were changed."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):  # There may be no git, or no repository.
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        return subprocess.check_output(command, cwd=folder, text=True, stderr=subprocess.DEVNULL, timeout=10).strip()
    return None
