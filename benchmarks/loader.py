"""The input pipeline's pairs per second at 384×512: one worker's, and those of the part that no worker can share.

python -m benchmarks.loader CHAIRS_ROOT
"""

import contextlib
import itertools
import sys
import time

import cv2
import grain
import jax

from iofpl_jax.data import pipeline
from iofpl_jax.training import feeding, load_config
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed

DEVICES, PAIRS = 8, 8


def one_worker(config: Config, examples: grain.MapDataset) -> float:
    """Reading, augmenting and stacking."""
    batches = pipeline.batches(examples, config.data, PAIRS)
    next(batches)
    start = time.perf_counter()
    pairs = sum(len(batch.flow) for batch in itertools.islice(batches, 100))
    return pairs / (time.perf_counter() - start)


def serial_part(config: Config, examples: grain.MapDataset) -> tuple[float, float]:
    """Taking the workers' pieces and placing them on the devices, for a pair that costs the workers no reading.

    Returns the rate by this process's CPU time, over all its threads, and by the clock. On few cores, the second
    also counts the time that the workers take to copy.
    """
    repeated = grain.MapDataset.source([examples[0]]).repeat()
    pieces = pipeline.batches(repeated, config.data, DEVICES * PAIRS, piece=feeding.piece_size(PAIRS))
    with contextlib.closing(pieces):
        batches = map(jax.block_until_ready, feeding.on_devices(pieces, PAIRS))
        next(batches)
        cpu, clock = time.process_time(), time.perf_counter()
        pairs = DEVICES * PAIRS * sum(1 for _ in itertools.islice(batches, 50))
        return pairs / (time.process_time() - cpu), pairs / (time.perf_counter() - clock)


def main(root: str) -> None:
    cv2.setNumThreads(0)
    jax.config.update("jax_num_cpu_devices", DEVICES)
    alone, with_workers = (
        typed(load_config("chairs", {"data.root": root, "data.workers": workers, "data.threads": 0}))
        for workers in (0, 2)
    )
    for name, backward in (("forward flow", False), ("both flows", True)):
        examples = pipeline.example_stream(alone.data.open_training("flow"), alone.data, pipeline.Extras(backward), 0)
        by_cpu, by_clock = serial_part(with_workers, examples)
        print(f"With {name}: {one_worker(alone, examples):.0f} pairs per second for each worker.")
        print(f"  The serial part: {by_cpu:,.0f} by its CPU time, {by_clock:,.0f} by the clock.")


if __name__ == "__main__":
    main(sys.argv[1])
