"""Spreading a run over devices and hosts."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from iofpl_jax.errors import InputError
from iofpl_jax.training.config import TrainConfig

DEVICE_AXIS = "devices"


def is_writer() -> bool:
    """One process writes the logs and the pictures."""
    return jax.process_index() == 0


def check_batch_size(config: TrainConfig) -> None:
    parts = jax.device_count() * config.accumulation
    if config.batch_size % parts:
        raise InputError(
            f"train.batch_size is {config.batch_size}, which {jax.device_count()} devices × train.accumulation "
            f"{config.accumulation} do not divide. Use a multiple of {parts}."
        )


def local_sharding(*axes: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), DEVICE_AXIS), PartitionSpec(*axes))


def replicate(tree: Any) -> Any:
    """Through the host, so that no two leaves share a buffer: the step could not consume both."""
    return jax.device_put(jax.tree.map(np.array, tree), local_sharding())


def sum_over_processes(values: np.ndarray) -> np.ndarray:
    if jax.process_count() == 1:
        return values
    # As raw bytes, because JAX would narrow float64 on the way.
    gathered = multihost_utils.process_allgather(np.ascontiguousarray(values).view(np.uint8))
    return np.array(gathered).view(values.dtype).sum(0)
