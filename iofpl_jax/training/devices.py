"""Spreading a run over devices and hosts."""

import os
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from iofpl_jax.errors import InputError
from iofpl_jax.training.config import TrainConfig

DEVICE_AXIS = "devices"
_GPU_DRIVERS = (Path("/dev/nvidiactl"), Path("/dev/dxg"), Path("/dev/kfd"))  # NVIDIA's, WSL's and AMD's.


def is_writer() -> bool:
    """One process writes the logs and the pictures."""
    return jax.process_index() == 0


def check_accelerator() -> None:
    """JAX takes the CPU if a plugin fails. That is right only for a sound plugin on a machine without a GPU."""
    if jax.config.values["jax_platforms"] or jax.default_backend() != "cpu":
        return
    has_gpu = any(map(Path.exists, _GPU_DRIVERS)) and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")
    jaxlib = metadata.version("jaxlib")
    for plugin in (entry.dist for entry in metadata.entry_points(group="jax_plugins") if entry.dist):
        if has_gpu or plugin.version != jaxlib:
            raise InputError(
                f"JAX found only the CPU, although {plugin.name} {plugin.version} is there, beside jaxlib {jaxlib}. "
                'Install versions that fit together with pip install ".[cuda]", and check the driver. '
                "To train on the CPU, set JAX_PLATFORMS=cpu."
            )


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
