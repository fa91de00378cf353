"""Is it right on this GPU? The operators, parity with PyTorch, the trainer at full size, and the shipped models.

python -m benchmarks.on_gpu.right KIT OUTPUT [--seconds 570] [--only PART ...] [--small]
"""

import argparse
import json
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.on_gpu.kit import Check, flags, full_size_on_scenes


def _trains_and_resumes(check: Check) -> dict[str, Any]:
    """The second command must take over the first one's log and go on from its last step."""
    workdir, steps = check.workdir / "resumed", 2 if check.small else 10
    shutil.rmtree(workdir, ignore_errors=True)
    logs = []
    for last in (steps, 2 * steps):
        keys = full_size_on_scenes(check.small) | {"train.steps": last, "train.log_every": steps}
        keys |= {"optimizer.schedule": "constant", "data.workers": 2}
        ended = check.python("train.py", "--config", "configs/chairs2.py", "--workdir", workdir, *flags(keys))
        if ended["outcome"] != "ok":
            return ended
        logs.append([json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()])
    first, (kept, later) = logs
    resumed = [kept] == first and later["step"] == 2 * steps and not later["train/skipped_steps"]
    return {"outcome": "ok" if resumed else "failed", "losses": [kept["train/loss"], later["train/loss"]]}


def main() -> None:
    check = Check("right", argparse.ArgumentParser(usage=__doc__))
    # An empty platform is JAX's own choice, where the tests would otherwise take the CPU.
    tests = partial(check.python, "-m", "pytest", "-q", IOFPL_TEST_PLATFORM="", JAX_DEFAULT_MATMUL_PRECISION="highest")
    selftest = check.arguments.output.resolve() / "selftest.json"
    parts: dict[str, Callable[[], dict[str, Any]]] = {
        "selftest": partial(
            check.python, "-m", "iofpl_jax", "selftest", "--only", "operators", "step", "--json", selftest
        ),
        "inference_parity": partial(tests, "tests/test_hd3.py::test_matches_pytorch", *["-k", "vgg"] * check.small),
        "training_parity": partial(tests, "tests/test_training_parity.py", "-k", "float32"),
        "training": partial(_trains_and_resumes, check),
    }
    for case in [*json.loads(check.kit.cpu_errors.read_bytes())][: 1 if check.small else None]:
        parts[case] = partial(check.figures, "benchmarks.on_gpu.shipped", check.kit.folder, *case.split(" on "))
    check.together(parts)
    check.finish()


if __name__ == "__main__":
    main()
