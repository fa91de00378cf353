"""Pairs a second in training `small_wide`, scenes included, against another checkout with its kernels built.

python -m benchmarks.training OTHER_CHECKOUT
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import print_header, print_row

STEPS, WARM_UP = 70, 40  # The first scenes also paint their textures.


def pairs_per_second(checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as workdir:
        settings = {"train.steps": STEPS, "train.log_every": 5, "data.validation_split": ""}
        flags = [f"--config.{key}={value}" for key, value in settings.items()]
        command = [sys.executable, "train.py", "--config", "configs/small_wide.py", "--workdir", workdir, *flags]
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        lines = map(json.loads, Path(workdir, "metrics.jsonl").read_text().splitlines())
        return statistics.median(line["train/pairs_per_second"] for line in lines if line["step"] > WARM_UP)


def main(other: str) -> None:
    theirs, ours = (pairs_per_second(checkout.resolve()) for checkout in (Path(other), Path(__file__).parents[1]))
    print_header("the other checkout", "this one", "ratio")
    print_row(f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}×")


if __name__ == "__main__":
    main(*sys.argv[1:])
