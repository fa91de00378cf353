"""Timing, and running each contender in a process of its own."""

import fcntl
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

COST_VOLUME_SHAPE = (2, 96, 128, 64)
_TURNS, _WAITING = "IOFPL_BENCHMARK_TURNS", "waiting\n"
CARD = "IOFPL_BENCHMARK_CARD"  # The descriptor of a lock that processes share while they compile for one GPU.


def median_seconds(work: Callable[[], Any], *, at_least: int = 3, for_seconds: float = 2.0) -> float:
    """The median after a warm-up call. `work` must return only when it has finished."""
    work()
    if CARD in os.environ:
        fcntl.flock(int(os.environ[CARD]), fcntl.LOCK_EX)
    if turns := int(os.environ.get(_TURNS, 0)):
        return statistics.median(_in_turn(work) for _ in range(turns))
    return _median(work, at_least, for_seconds)


def side_by_side(ours: Callable[[], Any], theirs: Callable[[], Any], warm_up: bool = True) -> tuple[float, float]:
    """Each one's median. They take turns, so that a change in the machine's speed meets both."""
    for work in (ours, theirs) * warm_up:
        work()
    turns: list[list[float]] = []
    while len(turns) < 5 and sum(map(sum, turns)) < 6:
        turns.append([_median(work, 1, 0.05) for work in (ours, theirs)])
    first, second = map(statistics.median, zip(*turns, strict=True))
    return first, second


def _in_turn(work: Callable[[], Any]) -> float:
    input(_WAITING)
    return _median(work, 1, 0.5)


def _median(work: Callable[[], Any], at_least: int, for_seconds: float) -> float:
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


def command(module: str, task: str, *arguments: Any, python: str = sys.executable) -> list[str]:
    return [python, "-m", f"benchmarks.{module}", task, *map(json.dumps, arguments)]


def measure(module: str, task: str, *arguments: Any, python: str = sys.executable) -> dict[str, float]:
    run = subprocess.run(command(module, task, *arguments, python=python), check=True, stdout=subprocess.PIPE)
    return json.loads(run.stdout.splitlines()[-1])


def in_turns(*commands: list[str], turns: int = 5) -> list[dict[str, float]]:
    """Each contender's figures. One works while the others wait, so a change in the machine's speed meets them all."""
    processes: dict[int, subprocess.Popen] = {}
    figures: dict[int, dict[str, float]] = {}
    while len(figures) < len(commands):
        for index in sorted({*range(len(commands))} - figures.keys()):
            if process := processes.get(index):
                print(file=process.stdin, flush=True)
            else:
                pipe, environment = subprocess.PIPE, os.environ | {_TURNS: str(turns)}
                process = processes[index] = subprocess.Popen(
                    commands[index], stdin=pipe, stdout=pipe, text=True, env=environment
                )
            line = next((line for line in process.stdout or () if line == _WAITING or line.startswith("{")), "")
            if line != _WAITING:
                if process.wait():
                    raise subprocess.CalledProcessError(process.returncode, commands[index])
                figures[index] = json.loads(line)
    return [figures[index] for index in range(len(commands))]


def resident_mb(process: int) -> float:
    return int(Path(f"/proc/{process}/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
