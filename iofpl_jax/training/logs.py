"""A run's records: `metrics.jsonl`, TensorBoard events, and the closing plot."""

import contextlib
import json
import logging
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from iofpl_jax import io
from iofpl_jax.training import provenance
from iofpl_jax.viz import plots
from iofpl_jax.viz.colours import Picture

_log = logging.getLogger(__name__)

_METRICS = "metrics.jsonl"


def _whole_lines(workdir: Path) -> Iterator[tuple[dict[str, float], int]]:
    """Each record, and the byte at which it ends. A line that a crash or a full disk cut short is left out."""
    end = 0
    with contextlib.suppress(FileNotFoundError):
        for line in (workdir / _METRICS).read_bytes().splitlines(keepends=True):
            end += len(line)
            with contextlib.suppress(ValueError):
                if line.endswith(b"\n"):
                    yield json.loads(line), end


def read_metrics(workdir: Path) -> list[dict[str, float]]:
    return [record for record, _ in _whole_lines(workdir)]


class _Board:
    """TensorBoard events, written at once. `SummaryWriter`'s thread would lose some to a kill, and hang on errors."""

    def __init__(self, folder: Path, first_step: int) -> None:
        from tensorboardX import summary  # Slow to import.
        from tensorboardX.event_file_writer import EventsWriter
        from tensorboardX.proto.event_pb2 import Event, SessionLog

        folder.mkdir(exist_ok=True)
        self.summary, self._event = summary, Event
        self._file = EventsWriter(str(folder / "events"), f".{time.time_ns()}")
        # This makes TensorBoard discard what earlier files hold from this step on.
        self._file.write_event(Event(step=first_step, session_log=SessionLog(status=SessionLog.START)))

    def write(self, step: int, summaries: list[Any]) -> None:
        for summary in summaries:
            self._file.write_event(self._event(wall_time=time.time(), step=step, summary=summary))
        self._file.flush()

    def close(self) -> None:
        self._file.close()


class RunLog:
    """Starts by dropping what was logged after `step`, so that a resumed run holds each step once.

    A failure to log is reported once and never ends the run.
    """

    def __init__(self, workdir: Path, step: int) -> None:
        self._workdir, self._warned = workdir, False
        self._board = None
        self.resumed_from = 0  # The last step that was kept.
        with self._tolerant():
            if (workdir / _METRICS).exists():
                kept = [(int(record["step"]), end) for record, end in _whole_lines(workdir) if record["step"] <= step]
                self.resumed_from, end = kept[-1] if kept and step else (0, 0)
                os.truncate(workdir / _METRICS, end)  # Unlike a rewrite, this needs no free space.
        with self._tolerant():
            self._board = _Board(workdir / "tensorboard", self.resumed_from + 1 if step else 0)

    @contextlib.contextmanager
    def _tolerant(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                _log.warning("Logging failed, and training goes on without it: %s", error)
            self._warned = True

    def start(self, record: dict[str, Any]) -> None:
        with self._tolerant(), (self._workdir / provenance.FILE).open("a") as stream:
            stream.write(json.dumps(record) + "\n")

    def scalars(self, step: int, values: dict[str, float]) -> None:
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        with self._tolerant():
            if self._board:
                self._board.write(step, [self._board.summary.scalar(*item) for item in finite.items()])
        with self._tolerant(), (self._workdir / _METRICS).open("a") as stream:
            stream.write(json.dumps({"step": step, **finite}) + "\n")

    def panel(self, step: int, picture: Picture) -> None:
        with self._tolerant():
            io.write_image(self._workdir / "panel.png", picture)
            if self._board:
                self._board.write(step, [self._board.summary.image("panel", picture, dataformats="HWC")])

    def close(self) -> None:
        with self._tolerant():
            if self._board:
                self._board.close()
        with self._tolerant():
            if records := read_metrics(self._workdir):
                plots.plot_training(records, self._workdir / "loss.png")
