"""Bringing a run's batches to the devices. This part of the loader is serial, so it copies nothing on the host."""

import contextlib
import itertools
from collections.abc import Generator, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax.data import pipeline
from iofpl_jax.data.echoes import echoed, mirrored
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.io.threads import ahead
from iofpl_jax.training import devices
from iofpl_jax.training.config import Config
from iofpl_jax.training.plan import Plan

# Each piece costs the serial part the same time, but the workers hold several in shared memory.
_LARGEST_PIECE = 8
_mirrored = jax.jit(mirrored, static_argnums=1)


def batches(config: Config, plan: Plan, start: int, shuffle_seeds: Sequence[int] = ()) -> Generator[Batch, None, None]:
    """From position `start` of the stream of pairs on, each of shape (local devices, pairs, ...)."""
    examples = pipeline.example_stream(plan.training_data, config.data, plan.extras, config.seed, shuffle_seeds)
    size, pairs = config.train.batch_size, config.train.batch_size // jax.device_count()
    share = {"process": jax.process_index(), "processes": jax.process_count(), "piece": piece_size(pairs)}

    def loaded(start: int) -> Generator[Batch, None, None]:
        with contextlib.closing(pipeline.batches(examples, config.data, size, start=start, **share)) as pieces:
            yield from on_devices(pieces, pairs)

    return echoed(loaded, start, size, config.data.showings, _mirrored)


def piece_size(pairs: int) -> int:
    return max(size for size in range(1, _LARGEST_PIECE + 1) if pairs % size == 0)


def on_devices(pieces: Iterator[Batch], pairs: int) -> Iterator[Batch]:
    """Deals out `pairs` to each local device. A device that gets several pieces joins them itself."""
    sharding, count = devices.local_sharding(devices.DEVICE_AXIS), pairs // piece_size(pairs)

    def spread(*shards: np.ndarray) -> jax.Array:
        shape = (len(shards), *shards[0].shape)
        placed = jax.device_put([shard[None] for shard in shards], jax.local_devices())
        return jax.make_array_from_single_device_arrays(shape, sharding, placed)

    while True:
        dealt = [[*itertools.islice(pieces, count)] for _ in jax.local_devices()]
        rounds = [jax.tree.map(spread, *one_each) for one_each in zip(*dealt, strict=True)]
        yield rounds[0] if count == 1 else _join(rounds)


@jax.jit
def _join(rounds: list[Batch]) -> Batch:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=1), *rounds)


def prefetch(stream: Generator[Batch, None, None]) -> Generator[Batch, None, None]:
    """Moves the next batches to the devices while they compute."""
    with contextlib.closing(stream):
        yield from ahead(stream)
