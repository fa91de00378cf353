"""What adapting gains on sets whose ground truth it never sees. It resumes, but then the minutes are too few.

python -m benchmarks.adapting WORKDIR SAMPLES
"""

import sys
import time
from pathlib import Path

import iofpl_jax
from benchmarks.real_pairs import flow_of, mean_error, pairs_of
from benchmarks.timing import print_header, print_row
from iofpl_jax.adaptation import adapt
from iofpl_jax.data import open_dataset


def main(workdir: str, samples: str) -> None:
    Path(workdir).mkdir(parents=True, exist_ok=True)
    print_header("", "pairs", "EPE before", "after", "ratio", "mismatch before", "after", "minutes")
    for name in ("particles", "kitti", "sintel"):
        listing, adapted = Path(samples, "harder", f"{name}.txt"), Path(workdir, f"{name}.npz")
        start = time.monotonic()
        verdict = adapt(listing, adapted)
        minutes = (time.monotonic() - start) / 60
        pairs = pairs_of(open_dataset("list", str(listing), "all"))
        before, after = (mean_error(flow_of(iofpl_jax.load(weights)), name, pairs) for weights in (None, adapted))
        scores = f"{before:.3f}", f"{after:.3f}", f"{after / before:.2f}×"
        print_row(name, str(len(pairs)), *scores, f"{verdict.before:.4f}", f"{verdict.after:.4f}", f"{minutes:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
