"""The shipped models' errors on a kit's pairs.

python -m benchmarks.on_gpu.shipped KIT MODEL SET    prints how far one lies from the CPU's, and fails beyond 1%
"""

import json
import sys

import iofpl_jax
from benchmarks.on_gpu.kit import Kit
from iofpl_jax import data, evaluation

# Each size compiles anew, so these sets have one each.
CASES = [("iofpl", "sintel"), ("default", "sintel"), ("fast", "chairs"), ("stereo", "stereo")]


def error(kit: Kit, model: str, name: str) -> float:
    estimator = iofpl_jax.load(model)
    pairs = data.open_dataset("list", kit.pairs / f"{name}.txt", task=estimator.config.task)
    return evaluation.evaluate(estimator, pairs)["epe"]


if __name__ == "__main__":
    kit, (model, name) = Kit.at(sys.argv[1]), sys.argv[2:]
    ratio = error(kit, model, name) / json.loads(kit.cpu_errors.read_bytes())[f"{model} on {name}"]
    print(json.dumps({"against_cpu": round(ratio, 4)}))
    sys.exit(not abs(ratio - 1) <= 0.01)
