"""One message, with a remedy, when frames are too large for the memory."""

import contextlib
import functools
import math
import re
from pathlib import Path
from typing import Any

import jax

from iofpl_jax.errors import when_out_of_memory

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ROOMY_SIDE = 1280


def advice(size: tuple[int, int] | None) -> contextlib.AbstractContextManager[None]:
    """For work on frames of this size, if that is known yet."""
    side = min(max(size) // 2, _ROOMY_SIDE * 2) if size else _ROOMY_SIDE
    frames = f"frames of {size[1]}×{size[0]}" if size else "these frames"
    return when_out_of_memory(
        f"There is not enough memory for {frames}. Try --max-side {side}, or max_side={side} in Python."
    )


def fetched(arrays: Any) -> Any:
    """On the host. If memory runs out while `device_get` waits, it aborts the process; waiting first raises."""
    return jax.device_get(jax.block_until_ready(arrays))


def check_fits(program: jax.stages.Compiled) -> None:
    """Linux grants any amount, and then kills the process without a word. So what can never fit is refused first."""
    sizes: Any = program.memory_analysis() if jax.default_backend() == "cpu" else None
    if sizes and sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes > host_bytes():
        raise MemoryError


@functools.cache
def host_bytes() -> float:
    """The machine's memory, or its container's, with any swap. Infinite where that is unknown."""
    try:
        known = dict(re.findall(r"(\w+): +(\d+) kB", Path("/proc/meminfo").read_text()))
        limits = [1024 * int(known["MemTotal"])]
    except (OSError, KeyError):
        return math.inf
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits) + 1024 * int(known.get("SwapTotal", 0))
