"""Is it fast on this GPU? HD³ beside PyTorch's, and where the paper's training step spends its time.

    python -m benchmarks.on_gpu.fast KIT OUTPUT [--seconds 570] [--only PART ...] [--small]

Both libraries run in float32 with TF32 products, which is JAX's default.
"""

import argparse
import json
from functools import partial
from typing import Any

from benchmarks.on_gpu.kit import Check


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    check = Check("fast", parser)
    pairs, size = (2, (128, 128)) if check.small else (16, (384, 512))
    parts: dict[str, tuple[Any, ...]] = {
        "training": ("on_gpu.timed", "training", "zoo", pairs, size),
        "pytorch_training": ("peer", "training", pairs, size, "auto"),
        "inference": ("on_gpu.timed", "inference", size),
        "pytorch_inference": ("peer", "inference", *size, "auto"),
        "paper": ("on_gpu.timed", "paper", pairs, size, str(check.kit.pairs), str(check.workdir / "timed")),
    }

    def figures(module: str, task: str, *arguments: Any) -> dict[str, Any]:
        return check.figures(f"benchmarks.{module}", task, *map(json.dumps, arguments))

    # PyTorch's step alone takes most of a card's memory.
    for group in ([name for name in parts if name.startswith("pytorch") == is_peer] for is_peer in (True, False)):
        check.together({name: partial(figures, *parts[name]) for name in group})
    for work in ("training", "inference"):
        if all("seconds" in check.report.get(name, {}) for name in (work, f"pytorch_{work}")):
            ratio = check.report[f"pytorch_{work}"]["seconds"] / check.report[work]["seconds"]
            check.record(f"{work}_against_pytorch", round(ratio, 2))
    check.finish()


if __name__ == "__main__":
    main()
