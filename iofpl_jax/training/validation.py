"""Scoring and picturing the model while it trains, on all devices of all hosts."""

import collections
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from iofpl_jax import viz
from iofpl_jax.data import Dataset, Sample
from iofpl_jax.data.sample import Flow
from iofpl_jax.evaluation import metrics
from iofpl_jax.evaluation.scoring import read_ahead, scored_views
from iofpl_jax.inference import Estimator
from iofpl_jax.io.pixels import Frames
from iofpl_jax.io.threads import mapped
from iofpl_jax.training import devices
from iofpl_jax.training.devices import DEVICE_AXIS
from iofpl_jax.viz.colours import Picture
from iofpl_jax.viz.panels import comparison_row
from iofpl_jax.weights.exported import Weights

Key = TypeVar("Key")

_PICTURED_PAIRS = 4


def validate(weights: Weights, datasets: list[Dataset], most_pairs: int) -> dict[str, float]:
    """Each dataset's metrics; with several, under their names, and `epe` and `zero_flow_epe` are their means."""
    results = {dataset.name: _metrics(weights, dataset, _spread(len(dataset), most_pairs)) for dataset in datasets}
    if len(results) < 2:
        return next(iter(results.values()), {})
    named = {f"{dataset}/{name}": value for dataset, result in results.items() for name, value in result.items()}
    means = {key: np.mean([result.get(key, np.nan) for result in results.values()]) for key in ("epe", "zero_flow_epe")}
    return {key: float(mean) for key, mean in means.items()} | named


def monitor(weights: Weights, datasets: dict[str, Dataset], most_pairs: int) -> dict[str, float]:
    return {
        f"monitor/{name}/{metric}": value
        for name, dataset in datasets.items()
        for metric, value in validate(weights, [dataset], most_pairs).items()
    }


def picture(weights: Weights, dataset: Dataset) -> Picture:
    """Frames, flow, truth and error for a few pairs."""
    rows = {}
    pairs = ((index, dataset[index]) for index in _spread(len(dataset), _PICTURED_PAIRS))
    for index, sample, flow in _flows(weights, pairs):
        assert sample.flow is not None
        rows[index] = comparison_row(sample.frame1, sample.frame2, flow, sample.flow, weights.config.task)
    return viz.panel([rows[index] for index in sorted(rows)])


def _spread(count: int, most: int) -> list[int]:
    chosen = min(most or count, count)
    return [index * count // chosen for index in range(chosen)]


def _metrics(weights: Weights, dataset: Dataset, indices: list[int]) -> dict[str, float]:
    """Each process takes a share of the pairs. It reads and tallies them in a thread for each device."""
    own, threads = slice(jax.process_index(), None, jax.process_count()), jax.local_device_count()
    samples = zip(range(len(indices))[own], read_ahead(dataset, indices[own], threads), strict=True)
    views = (((row, side), view) for row, sample in samples for side, view in enumerate(scored_views(dataset, sample)))
    tallies = np.zeros((2, len(indices), 2, *metrics.TALLY_SHAPE))  # The model's, and zero flow's.

    def tally(predicted: tuple[tuple[int, int], Sample, Flow]) -> tuple[tuple[int, int], list]:
        place, view, flow = predicted
        return place, [metrics.tally(flow, view), metrics.tally(np.zeros_like(flow), view)]

    for place, both in mapped(tally, _flows(weights, views), threads, depth=2 * threads):
        tallies[:, *place] = both
    everyones = devices.sum_over_processes(tallies).reshape(2, -1, *metrics.TALLY_SHAPE)
    scores, zero_flows = (metrics.summarize(each, dataset.name, dataset.task) for each in everyones)
    return scores | ({"zero_flow_epe": zero_flows["epe"]} if "epe" in zero_flows else {})


def _flows(weights: Weights, pairs: Iterable[tuple[Key, Sample]]) -> Iterator[tuple[Key, Sample, Flow]]:
    """Pairs go through together with others of their size, one on each device, and so may change their order."""
    weights, count = devices.replicate(weights), jax.local_device_count()

    def predicted(group: list[tuple[Key, Sample]]) -> Iterator[tuple[Key, Sample, Flow]]:
        filled = [group[index % len(group)][1] for index in range(count)]
        frames = np.stack([sample.frame1 for sample in filled]), np.stack([sample.frame2 for sample in filled])
        flows = np.asarray(_flow_on_each_device(weights, *jax.device_put(frames, devices.local_sharding(DEVICE_AXIS))))
        return ((key, sample, flow) for (key, sample), flow in zip(group, flows, strict=False))

    waiting: dict[tuple, list[tuple[Key, Sample]]] = collections.defaultdict(list)
    for key, sample in pairs:
        kind = (sample.frame1.shape, sample.frame1.dtype, sample.frame2.dtype)
        waiting[kind].append((key, sample))
        if len(waiting[kind]) == count:
            yield from predicted(waiting.pop(kind))
    for group in waiting.values():
        yield from predicted(group)


@jax.jit
def _flow_on_each_device(weights: Weights, frames1: Frames, frames2: Frames) -> Float[Array, "devices height width 2"]:
    whole, split = PartitionSpec(), PartitionSpec(DEVICE_AXIS)
    mesh = devices.local_sharding().mesh

    @partial(jax.shard_map, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
    def flow(weights: Weights, *frames: Frames) -> Array:
        return Estimator(weights.config, weights.variables).flow(*frames)

    return flow(weights, frames1, frames2)
