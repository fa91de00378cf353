"""Does it learn at full size? The paper's model with and without gradient stopping, scored on the real pairs.

    python -m benchmarks.on_gpu.learns KIT OUTPUT [--steps 1200] [--seeds 1] [--seconds 570] [--small]

The same command goes on where the last one stopped, also with more seeds. Choose the steps from what
`benchmarks.on_gpu.fast` measured: each seed trains twice, on 16 pairs a step.
"""

import argparse
import contextlib
import json
import threading
from pathlib import Path
from typing import Any

from benchmarks.on_gpu.kit import Check, flags, full_size_on_scenes

_ROWS = ("baseline", "baseline+stop")
_REPORT_EVERY = 20  # Seconds.


def _so_far(workdir: Path) -> dict[str, Any]:
    """Each run's validation curve, and its scores once it has them."""
    runs: dict[str, Any] = {}
    for log in sorted(workdir.glob("*/seed*/metrics.jsonl")):
        with contextlib.suppress(ValueError):  # A line may be half written.
            lines = [line for line in map(json.loads, log.read_text().splitlines()) if "validation/epe" in line]
            scores = json.loads(log.with_name("scores.json").read_bytes())["scores"]
            runs[str(log.parent.relative_to(workdir))] = {
                "validation_epe": {line["step"]: line["validation/epe"] for line in lines},
                "zero_flow_epe": lines[-1]["validation/zero_flow_epe"] if lines else None,
                "epe": {name: metrics["epe"] for name, metrics in scores.items()},
            }
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--steps", type=int, help="of each run (default: 1200)")
    parser.add_argument("--seeds", type=int, default=1)
    check = Check("learns", parser)
    steps = check.arguments.steps or (4 if check.small else 1200)
    workdir, ended = check.workdir / f"learns_{steps}", threading.Event()

    def report() -> None:
        while not ended.wait(_REPORT_EVERY):
            if (runs := _so_far(workdir)) != check.report.get("runs", {}):
                check.record("runs", runs)

    keys = full_size_on_scenes(check.small) | {"train.steps": steps, "train.validate_every": -(-steps // 4)}
    keys |= {"train.checkpoint_every": steps, "train.log_every": 50}
    scored = [f"list:{name}.txt" for name in (["chairs"] if check.small else ["middlebury", "chairs", "sintel"])]
    words = ["ablate", *_ROWS, "--config", "hd3_synthetic", "--seeds", check.arguments.seeds, "--workdir", workdir]
    threading.Thread(target=report, daemon=True).start()
    ablation = check.python("-m", "iofpl_jax", *words, "--score", *scored, "--root", check.kit.pairs, *flags(keys))
    ended.set()
    check.record("runs", _so_far(workdir))
    check.record("ablation", ablation)
    check.finish()


if __name__ == "__main__":
    main()
