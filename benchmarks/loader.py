"""The input pipeline's pairs per second per core on FlyingChairs, with the paper's augmentation.

python -m benchmarks.loader ROOT
"""

import itertools
import sys
import time

import cv2

from iofpl_jax.data import pipeline
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed

BATCH, BATCHES = 8, 100


def main(root: str) -> None:
    cv2.setNumThreads(0)
    data = typed(load_config("chairs", {"data.root": root, "data.workers": 0, "data.threads": 0})).data
    examples = pipeline.example_stream(data.open_training("flow"), data, pipeline.Extras(), seed=0)
    batches = pipeline.batches(examples, data, BATCH)
    next(batches)
    start = time.perf_counter()
    pairs = sum(len(batch.flow) for batch in itertools.islice(batches, BATCHES))
    print(f"{pairs / (time.perf_counter() - start):.0f} pairs per second on one core")


if __name__ == "__main__":
    main(sys.argv[1])
