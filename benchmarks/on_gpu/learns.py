"""Trains one stage of the shipped `iofpl`, and leaves OUTPUT/iofpl.npz, in float16, also if the time runs out.

    python -m benchmarks.on_gpu.learns KIT OUTPUT --stage N [--start WEIGHTS] [--seconds 570] [--small]

The same command goes on where the last one stopped.
"""

import argparse
import os
import subprocess
import sys

from benchmarks.on_gpu.kit import Check, flags


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--stage", required=True)
    parser.add_argument("--start", default="iofpl", help="the result of the stage before")
    check = Check("learns", parser)
    stage, output = check.arguments.stage, check.arguments.output
    run = check.workdir / f"stage{stage}"
    keys = {"init_from": check.arguments.start, "data.workers": (os.cpu_count() or 2) - 2, "data.validation_split": ""}
    keys |= {"train.validate_every": 10**9, "train.checkpoint_every": 10**9, "train.log_every": 200}
    if check.small:
        keys |= {"data.synthetic.size": (64, 64), "data.augment.crop": (64, 64), "train.steps": 2, "data.showings": 1}
    check.together(
        {"training": lambda: check.python("train.py", "--config", f"iofpl:{stage}", "--workdir", run, *flags(keys))}
    )
    export = [sys.executable, "-m", "iofpl_jax", "export", run, "--half", "-o", output / "iofpl.npz"]
    subprocess.run(export, env=check.environment | {"JAX_PLATFORMS": "cpu"}, check=True)
    (output / "metrics.jsonl").write_bytes((run / "metrics.jsonl").read_bytes())
    check.finish()


if __name__ == "__main__":
    main()
