"""The Grain input pipeline.

The stream of augmented pairs is a pure function of the seed and the position in it. A run therefore resumes
from one number, and sees the same pairs on any number of devices, processes and workers.
"""

import contextlib
import multiprocessing
import os
import shutil
import signal
import threading
from collections.abc import Generator as Stream
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from absl import flags
from jaxtyping import Bool, Float32

from iofpl_jax.data.augment import AugmentConfig, augment_colour, augment_geometry
from iofpl_jax.data.config import DataConfig
from iofpl_jax.data.pseudo_labels import PseudoLabels
from iofpl_jax.data.sample import Sample
from iofpl_jax.data.sources import Dataset, is_sparse
from iofpl_jax.errors import InputError
from iofpl_jax.io.flow import split_known
from iofpl_jax.io.pixels import Frames

try:
    import grain
except ImportError as error:
    raise InputError(
        "Training needs Grain, which is installed with iofpl-jax only up to Python 3.14. "
        "Use such a Python, or try: pip install grain"
    ) from error

Flows = Float32[np.ndarray, "*batch height width 2"]
Masks = Bool[np.ndarray, "*batch height width"]

_SHARED_MEMORY = Path("/dev/shm")
_CUTS, _FADES = 0.3, 0.15  # The second is a share of the first.


class Batch(NamedTuple):
    """Augmented pairs. A field that the run does not need is None.

    Attributes:
        frame1, frame2, previous: (B, H, W, 3), uint8. The last is the frame before `frame1`.
        flow, valid: (B, H, W, 2) and (B, H, W). Flow is zero where it is not valid.
        backward, backward_valid: the same from the second frame to the first.
        pseudo_flow, pseudo_valid: the same from a teacher.
        plain1, plain2: the frames without colour augmentation, for a teacher.
        sparse: (B,), which pairs have sparse ground truth, if only some may.

    >>> frames, flow = np.zeros((1, 64, 64, 3), np.uint8), np.zeros((1, 64, 64, 2), np.float32)
    >>> Batch(frames, frames, flow, valid=np.ones((1, 64, 64), bool)).backward is None
    True
    """

    frame1: Frames
    frame2: Frames
    flow: Flows
    valid: Masks
    backward: Flows | None = None
    backward_valid: Masks | None = None
    pseudo_flow: Flows | None = None
    pseudo_valid: Masks | None = None
    plain1: Frames | None = None
    plain2: Frames | None = None
    previous: Frames | None = None
    sparse: Bool[np.ndarray, "*batch"] | None = None


@dataclass(frozen=True)
class Extras:
    """Which optional fields the batches carry."""

    backward: bool = False
    plain_frames: bool = False
    pseudo_labels: PseudoLabels | None = None
    previous: bool = False
    sparse_flags: bool = False


@dataclass(frozen=True)
class _Examples:
    """Reads and augments one pair. This is a class so that worker processes can unpickle it."""

    datasets: list[Dataset]
    augment: AugmentConfig
    extras: Extras

    def __call__(self, key: tuple[int, int], rng: np.random.Generator) -> Batch:
        dataset, extras = self.datasets[key[0]], self.extras
        sample = dataset[key[1]]
        if extras.pseudo_labels:
            sample = replace(sample, pseudo_flow=extras.pseudo_labels.read(dataset.name, sample))
        if not extras.backward:
            sample = replace(sample, backward=None)
        sample = replace(sample, previous=_frame_before(sample, rng) if extras.previous else None)
        sparse = dataset.sparse and is_sparse(dataset.name, sample.files)
        plain = augment_geometry(sample, self.augment, rng, sparse=sparse)
        sample = augment_colour(plain, self.augment, rng)

        def known(flow: np.ndarray | None) -> tuple[Any, Any]:
            return split_known(np.full((*self.augment.crop, 2), np.nan, np.float32) if flow is None else flow)

        example = Batch(sample.frame1, sample.frame2, *known(sample.flow), previous=sample.previous)
        if extras.sparse_flags:
            example = example._replace(sparse=np.array(sparse))
        if extras.backward:
            flow, valid = known(sample.backward)
            example = example._replace(backward=flow, backward_valid=valid)
        if extras.pseudo_labels:
            flow, valid = known(sample.pseudo_flow)
            example = example._replace(pseudo_flow=flow, pseudo_valid=valid)
        return example._replace(plain1=plain.frame1, plain2=plain.frame2) if extras.plain_frames else example


def _frame_before(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Often that of a cut, so that the model stays as good on two frames. So is one that the dataset lacks."""
    if sample.previous is not None and rng.random() > _CUTS:
        return sample.previous
    unrelated = np.ascontiguousarray(sample.frame2[::-1, :, ::-1])
    return unrelated if rng.random() > _FADES else np.full_like(unrelated, unrelated[0, 0])


def example_stream(
    datasets: list[Dataset], config: DataConfig, extras: Extras, seed: int, shuffle_seeds: Sequence[int] = ()
) -> grain.MapDataset:
    """Endless augmented pairs, in a new order each epoch."""
    keys = [
        grain.MapDataset.range(len(dataset)).map(lambda index, which=which: (which, index))
        for which, dataset in enumerate(datasets)
    ]

    def shuffle_seed(which: int) -> int:
        # Grain adds the epoch to its seed, so ours must lie far apart.
        return (
            shuffle_seeds[which] if shuffle_seeds else int(np.random.SeedSequence([seed, which]).generate_state(1)[0])
        )

    if config.weights:
        shuffled = [part.shuffle(seed=shuffle_seed(which)).repeat() for which, part in enumerate(keys)]
        order = grain.MapDataset.mix(shuffled, list(config.weights))
    else:
        order = grain.MapDataset.concatenate(keys).shuffle(seed=shuffle_seed(0)).repeat()
    return order.random_map(_Examples(datasets, config.augment, extras), seed=seed)


def batches(
    examples: grain.MapDataset,
    config: DataConfig,
    batch_size: int,
    start: int = 0,
    *,
    process: int = 0,
    processes: int = 1,
    piece: int = 0,
) -> Stream[Batch, None, None]:
    """This process's share of each batch, from position `start` of the stream on: whole, or `piece` pairs at a time.

    The threads and workers also stack the pairs, so the caller's thread copies nothing.
    """
    share = batch_size // processes
    piece = piece or share

    def stacked(number: int) -> Batch:
        step, offset = divmod(number * piece, share)
        first = start + step * batch_size + process * share + offset
        fields = zip(*map(examples.__getitem__, range(first, first + piece)), strict=True)
        return Batch._make(None if field[0] is None else np.stack(field) for field in fields)

    # Grain's default buffer of 500 would hold gigabytes of image pairs.
    stream = grain.MapDataset.range(2**44).map(stacked).to_iter_dataset(grain.ReadOptions(*[config.threads] * 2))
    if config.workers:
        if not flags.FLAGS.is_parsed():
            flags.FLAGS.mark_as_parsed()  # Grain's workers read its absl flags.
        _check_shared_memory(examples[start], pairs=3 * share + 2 * piece * config.workers)
        options = grain.MultiprocessingOptions(config.workers, per_worker_buffer_size=1)
        stream = stream.mp_prefetch(options, worker_init_fn=_prepare_worker)
    with contextlib.closing(iter(stream)) as iterator:
        yield from iterator


def _prepare_worker(_worker: int, _workers: int) -> None:
    cv2.setNumThreads(0)  # The workers already fill the cores.
    # Terminals and schedulers signal the whole process group, but the run needs its workers until it has saved.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _check_shared_memory(example: Batch, pairs: int) -> None:
    """Workers hand their arrays over through it, and die of a bus error when it is full."""
    needed = pairs * sum(array.nbytes for array in example if array is not None)
    if _SHARED_MEMORY.is_dir() and shutil.disk_usage(_SHARED_MEMORY).free < needed:
        raise InputError(
            f"The loader's workers need {needed / 1e6:.0f} MB free in {_SHARED_MEMORY}. "
            "Enlarge it (in Docker, with --shm-size), or set --config.data.workers=0."
        )
