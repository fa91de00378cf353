"""A run's records: `metrics.jsonl`, TensorBoard events, and the closing plot."""

import contextlib
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path

from iofpl_jax import io
from iofpl_jax.io.files import write_bytes
from iofpl_jax.viz import plots
from iofpl_jax.viz.colours import Picture

_log = logging.getLogger(__name__)


def read_metrics(workdir: Path) -> list[dict[str, float]]:
    """The lines of `metrics.jsonl`, without one that a crash cut short."""
    records = []
    with contextlib.suppress(FileNotFoundError):
        for line in (workdir / "metrics.jsonl").read_bytes().splitlines():
            with contextlib.suppress(ValueError):
                records.append(json.loads(line))
    return records


class RunLog:
    """Starts by dropping what was logged after `step`, so that a resumed run holds each step once.

    A failure to log is reported once and never ends the run.
    """

    def __init__(self, workdir: Path, step: int) -> None:
        self._workdir, self._warned = workdir, False
        self._board = None
        with self._tolerant():
            kept = [json.dumps(record) + "\n" for record in read_metrics(workdir) if record["step"] <= step]
            write_bytes(workdir / "metrics.jsonl", "".join(kept).encode())
        with self._tolerant():
            from tensorboardX import SummaryWriter

            self._board = SummaryWriter(str(workdir / "tensorboard"), purge_step=step + 1, max_queue=10_000)

    @contextlib.contextmanager
    def _tolerant(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                _log.warning("Logging failed, and training goes on without it: %s", error)
            self._warned = True

    def scalars(self, step: int, values: dict[str, float]) -> None:
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        with self._tolerant(), (self._workdir / "metrics.jsonl").open("a") as stream:
            stream.write(json.dumps({"step": step, **finite}) + "\n")
        with self._tolerant():
            for name, value in finite.items():
                if self._board:
                    self._board.add_scalar(name, value, step)

    def panel(self, step: int, picture: Picture) -> None:
        with self._tolerant():
            io.write_image(self._workdir / "panel.png", picture)
            if self._board:
                self._board.add_image("panel", picture, step, dataformats="HWC")

    def close(self) -> None:
        with self._tolerant():
            if self._board:
                self._board.close()
        with self._tolerant():
            if records := read_metrics(self._workdir):
                plots.plot_training(records, self._workdir / "loss.png")
