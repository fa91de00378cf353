"""What a researcher waits for besides the arithmetic, and the default model's memory. For Linux.

python -m benchmarks.overheads
"""

import os
import statistics
import sys
import time

from benchmarks.timing import measure, print_header, print_row, serve

_HEIGHTS, _WIDTH = (1024, 3072), 2048


def compiling(what: str) -> dict[str, float]:
    """CPU seconds, in a process that has done nothing else."""
    import jax
    import numpy as np

    jax.numpy.zeros(1)
    floor = time.process_time()

    from iofpl_jax import load, models

    estimator, frames = load(), np.zeros((2, 64, 96, 3), np.float32)
    toy = models.ModelConfig(levels=2, radius=2, encoder="vgg", encoder_widths=(4, 4, 6), decoder_width=8)
    start = time.process_time()
    if what == "gradient":
        jax.jit(jax.grad(lambda frames: (estimator.flow(*frames) ** 2).sum())).lower(frames).compile()
    else:
        jax.block_until_ready(models.initialize(toy, jax.random.key(0)))
    return {"floor": floor, "seconds": time.process_time() - start}


def predicting(height: int) -> dict[str, float]:
    import numpy as np

    from iofpl_jax import load

    load()(*np.random.default_rng(0).integers(0, 256, (2, height, _WIDTH, 3), np.uint8))
    return {}


def main() -> None:
    os.environ.update(JAX_PLATFORMS="cpu", IOFPL_CACHE="0", JAX_ENABLE_COMPILATION_CACHE="false")
    print_header("in a new process", "CPU time", "against starting JAX")
    for what, label in (
        ("gradient", "tracing and compiling `jit(grad(estimator.flow))` at 64×96"),
        ("initialize", "`models.initialize` of a two-level toy"),
    ):
        runs = [measure("overheads", "compiling", what) for _ in range(3)]
        seconds, floor = (statistics.median(run[key] for run in runs) for key in ("seconds", "floor"))
        print_row(label, f"{seconds:.1f} s", f"{seconds / floor:.1f}×")
    peaks = [measure("overheads", "predicting", height)["peak_mb"] for height in _HEIGHTS]
    growth = (peaks[1] - peaks[0]) / ((_HEIGHTS[1] - _HEIGHTS[0]) * _WIDTH / 1e6)
    print(f"\nPeak memory: {peaks[0]:,.0f} and {peaks[1]:,.0f} MB, so {growth:.0f} MB for each megapixel.")


if __name__ == "__main__":
    serve({"compiling": compiling, "predicting": predicting}) if sys.argv[1:] else main()
