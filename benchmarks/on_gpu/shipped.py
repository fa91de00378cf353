"""The shipped models' errors on a kit's pairs.

python -m benchmarks.on_gpu.shipped KIT    prints how far they lie from the CPU's, and fails beyond 1%
"""

import json
import sys

import iofpl_jax
from benchmarks.on_gpu.kit import Kit
from iofpl_jax import data, evaluation


def errors(kit: Kit) -> dict[str, float]:
    found = {}
    for model in ("default", "fast", "stereo"):
        estimator = iofpl_jax.load(model)
        for path in sorted(kit.pairs.glob("*.txt")):
            if (path.stem == "stereo") == (model == "stereo") and path.stem != "kitti":  # Its sizes each compile anew.
                pairs = data.open_dataset("list", path, task=estimator.config.task)
                found[f"{model} on {path.stem}"] = evaluation.evaluate(estimator, pairs)["epe"]
    return found


if __name__ == "__main__":
    kit = Kit.at(sys.argv[1])
    cpu, here = json.loads(kit.cpu_errors.read_bytes()), errors(kit)
    ratios = {name: round(here[name] / cpu[name], 4) for name in cpu}
    print(json.dumps({"against_cpu": ratios}))
    sys.exit(not all(abs(ratio - 1) <= 0.01 for ratio in ratios.values()))
