"""What the checks on a GPU share: the folder that `pack` made, a time limit, and a report that is never behind.

This needs no package beyond Python's own, since it installs the missing ones.
"""

import argparse
import contextlib
import fcntl
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.timing import CARD

CHECKOUT = Path(__file__).parents[2]
_GRACE = 30  # Seconds in which a training may save, before it is killed.


@dataclass(frozen=True)
class Kit:
    folder: Path
    wheels: Path
    pairs: Path
    cpu_errors: Path

    @classmethod
    def at(cls, path: str) -> "Kit":
        folder = Path(path).resolve()
        return cls(folder, folder / "wheels", folder / "pairs", folder / "cpu_errors.json")


class Check:
    """One command's arguments, and its report: `OUTPUT/NAME.json`, beside `NAME.log`."""

    def __init__(self, name: str, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("kit", type=Kit.at, help="what benchmarks.on_gpu.pack made")
        parser.add_argument("output", type=Path, help="where the report and the log go")
        parser.add_argument("--workdir", type=Path, default="runs/on_gpu", help="for the runs; keep it to resume")
        parser.add_argument("--seconds", type=float, default=570, help="stop by then, whatever is done (default: 570)")
        parser.add_argument("--only", nargs="+", help="some of the report's parts")
        parser.add_argument("--small", action="store_true", help="a rehearsal, at a size that suits a CPU")
        self.arguments = arguments = parser.parse_args()
        self.kit, self.small, self.workdir = arguments.kit, arguments.small, arguments.workdir.resolve()
        self._deadline = time.monotonic() + arguments.seconds
        self._path, self._lock = arguments.output / f"{name}.json", threading.Lock()
        for folder in (arguments.output, self.workdir):
            folder.mkdir(parents=True, exist_ok=True)

        packages = self.workdir / "packages"
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, (CHECKOUT, packages))),
            "PYTHONUNBUFFERED": "1",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # Several processes share the card.
            "JAX_COMPILATION_CACHE_DIR": str(self.workdir / "compiled"),
        }
        self.report: dict[str, Any] = {"small": self.small}
        if not packages.exists():
            wheels = self.kit.wheels.glob("*.whl")
            self.python("-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--target", packages, *wheels)

    def record(self, key: str, value: Any) -> None:
        with self._lock:
            self.report[key] = value
            partial = self._path.with_suffix(".partial")
            partial.write_text(json.dumps(self.report, indent=2) + "\n")
            partial.replace(self._path)
            print(f"{key}: {json.dumps(value)}", flush=True)

    def python(self, *words: Any, **environment: str) -> dict[str, Any]:
        """How a Python process ended: `ok`, `failed` or `out of time`, and the last line that it printed."""
        start = time.monotonic()
        if (left := self._deadline - _GRACE - start) <= 0:
            return {"outcome": "out of time"}
        command, outcome, printed = [sys.executable, *map(str, words)], "", ""
        with self._path.with_suffix(".log").open("a") as log:
            options: Any = {"cwd": CHECKOUT, "stdout": subprocess.PIPE, "stderr": log, "start_new_session": True}
            with (self.workdir / "card.lock").open("a") as card:
                fcntl.flock(card, fcntl.LOCK_SH)
                environment = self.environment | environment | {CARD: str(card.fileno())}
                process = subprocess.Popen(command, env=environment, text=True, pass_fds=[card.fileno()], **options)
            for seconds, stop in ((left, signal.SIGTERM), (_GRACE - 5, signal.SIGKILL), (5, signal.SIGKILL)):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    printed = process.communicate(timeout=seconds)[0]
                    break
                outcome = "out of time"
                os.killpg(process.pid, stop)
            log.write(f"\n$ {' '.join(command)}\n{printed}")
        return {
            "outcome": outcome or ("failed" if process.returncode else "ok"),
            "wall_seconds": round(time.monotonic() - start),
            "last_line": printed.strip().rpartition("\n")[2],
        }

    def figures(self, module: str, *arguments: Any, **environment: str) -> dict[str, Any]:
        """As `python`, for a module that prints JSON last."""
        ended = self.python("-m", module, *arguments, **environment)
        return ended if ended["outcome"] != "ok" else json.loads(ended.pop("last_line")) | ended

    def together(self, parts: dict[str, Callable[[], dict[str, Any]]]) -> None:
        """Nearly all of the time goes on compiling, which the host's cores share. What is timed has the card alone."""
        parts = parts | {"machine": lambda: self.figures("benchmarks.on_gpu.machine")}
        parts = {name: part for name, part in parts.items() if name in (self.arguments.only or parts)}
        with ThreadPoolExecutor(1 if self.small else max(len(parts), 1)) as pool:
            list(pool.map(lambda name: self.record(name, parts[name]()), parts))

    def finish(self) -> None:
        """The exit status says whether every part is `ok`."""
        parts = {key: value.get("outcome", "ok") for key, value in self.report.items() if isinstance(value, dict)}
        self.record("unfinished", unfinished := {key: outcome for key, outcome in parts.items() if outcome != "ok"})
        sys.exit(bool(unfinished))


def flags(keys: dict[str, Any]) -> list[str]:
    return [f"--config.{key}={value}" for key, value in keys.items()]


def full_size_on_scenes(small: bool) -> dict[str, Any]:
    """The keys that train `chairs2`'s model on synthetic scenes, at its own crop size and the paper's 16 pairs."""
    size, pairs = ((64, 128), 2) if small else ((384, 512), 16)
    keys: dict[str, Any] = {"data.name": "synthetic", "data.synthetic.size": size, "data.augment.crop": size}
    keys |= {"data.augment.scale": (1.0, 1.0), "data.synthetic.validation_pairs": pairs, "train.batch_size": pairs}
    keys |= {"init_encoder_from": ""}  # There may be no network.
    return keys | {"data.workers": 0 if small else max(1, (os.cpu_count() or 1) - 2), "data.threads": 1}
