"""Pairs a second in training `iofpl_cpu`, scenes included, against another checkout with its kernels built.

python -m benchmarks.training OTHER_CHECKOUT [HEIGHT,WIDTH BATCH_SIZE]

Both take the settings from this checkout.
"""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import print_header, print_row
from iofpl_jax import settings
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed

WARM_UP = 30  # The first scenes also paint their textures.
TURNS, STEPS_A_TURN, LOG_EVERY = 10, 6, 2


class Training:
    """A run that goes on only when asked, so that runs can take turns and a change in the machine's speed meets all."""

    def __init__(self, checkout: Path, workdir: Path, *flags: str) -> None:
        command = [sys.executable, "train.py", "--config", "hd3_synthetic", "--workdir", str(workdir), *flags]
        command += [f"--config.train.log_every={LOG_EVERY}", "--config.data.validation_split="]
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        self.log = workdir / "metrics.jsonl"
        self.process = subprocess.Popen(command, cwd=checkout, env=environment, stderr=subprocess.DEVNULL)

    def steps_done(self) -> int:
        return LOG_EVERY * self.log.read_text().count("\n") if self.log.exists() else 0

    def seconds_for(self, steps: int) -> float:
        start, goal = time.perf_counter(), self.steps_done() + steps
        self.process.send_signal(signal.SIGCONT)
        while self.steps_done() < goal:
            assert self.process.poll() is None, f"{self.process.args!r} failed."
            time.sleep(0.02)
        self.process.send_signal(signal.SIGSTOP)
        return time.perf_counter() - start


def pairs_per_second(runs: list[Training], batch_size: int) -> list[float]:
    try:
        for run in runs:
            run.seconds_for(max(WARM_UP - run.steps_done(), LOG_EVERY))
        turns = [[run.seconds_for(STEPS_A_TURN) for run in runs] for _ in range(TURNS)]
    finally:
        for run in runs:
            run.process.kill()
            run.process.wait()
    pairs = TURNS * STEPS_A_TURN * batch_size
    return [pairs / sum(seconds) for seconds in zip(*turns, strict=True)]


def main(other: str, crop: str = "128,192", batch_size: str = "8") -> None:
    checkouts = {"theirs": Path(other).resolve(), "ours": Path(__file__).resolve().parents[1]}
    sizes = {"data.augment.crop": crop, "data.synthetic.size": crop, "train.batch_size": batch_size}
    changes = settings.differences(typed(load_config("iofpl_cpu", sizes)), typed(load_config("hd3_synthetic")))
    flags = shlex.split(settings.undoing(changes))
    with tempfile.TemporaryDirectory() as scratch:
        runs = [Training(path, Path(scratch, name), *flags) for name, path in checkouts.items()]
        theirs, ours = pairs_per_second(runs, int(batch_size))
    print_header("the other checkout", "this one", "ratio")
    print_row(f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}×")


if __name__ == "__main__":
    main(*sys.argv[1:])
