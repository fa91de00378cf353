"""Timing, and running each contender in a process of its own."""

import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

COST_VOLUME_SHAPE = (2, 96, 128, 64)


def median_seconds(work: Callable[[], Any], *, at_least: int = 3, for_seconds: float = 2.0) -> float:
    """The median after a warm-up call. `work` must return only when it has finished."""
    work()
    times: list[float] = []
    while len(times) < at_least or sum(times) < for_seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def serve(tasks: dict[str, Callable[..., dict[str, float]]]) -> None:
    """The `main` of a contender: run the task that the command line names, and print its figures."""
    name, *arguments = sys.argv[1:]
    figures = tasks[name](*map(json.loads, arguments))
    print(json.dumps({**figures, "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3}))


def measure(module: str, task: str, *arguments: Any, python: str = sys.executable) -> dict[str, float]:
    command = [python, "-m", f"benchmarks.{module}", task, *map(json.dumps, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def resident_mb(process: int) -> float:
    return int(Path(f"/proc/{process}/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
