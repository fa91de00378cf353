"""The paper's training step at full size: its rate, its memory, and what they mean for the paper's schedule."""

import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from iofpl_jax.errors import is_out_of_memory
from iofpl_jax.selftest import seeded
from iofpl_jax.training import devices, load_config, optimizers
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.state import create_state
from iofpl_jax.training.step import parallel_step

_PAPERS_PAIRS = 16  # On each device.
_TRAINING_PAIRS = {"chairs2": 22_232, "things": 19_640, "sintel": 1_041, "kitti": 394}
_LEAST_STEPS, _LEAST_SECONDS = 3, 10


def check(config: Config | None = None) -> dict[str, Any]:
    config, pairs = config or typed(load_config("chairs2")), 1 if jax.default_backend() == "cpu" else _PAPERS_PAIRS
    while True:
        try:
            seconds, finite = step_seconds(config, pairs)
            break
        except (RuntimeError, ValueError) as error:
            if pairs == 1 or not is_out_of_memory(error):
                raise
            pairs //= 2

    (height, width), peak = config.data.augment.crop, peak_memory_gb()
    rate = pairs * jax.local_device_count() / seconds
    hours = schedule_hours(rate * height * width)
    summary = (
        f"The paper's model trains on {rate:.3g} pairs a second, at {height}×{width} with {pairs} on each device"
        f"{f', in {peak:.1f} GB' if peak else ''}. Its first stage would take {_duration(hours['chairs2'])}, "
        f"and all four {_duration(sum(hours.values()))}, if the loader keeps up."
    )
    return {
        "passed": finite,
        "summary": summary if finite else "The full-size step's loss or gradient is not finite.",
        "pairs_per_device": pairs,
        "pairs_per_second": rate,
        "peak_memory_gb": peak,
        "schedule_hours": hours,
    }


def step_seconds(config: Config, pairs: int) -> tuple[float, bool]:
    """The median time of a step, and whether every step was finite."""
    step, times = stepper(config, pairs), list[float]()  # The first includes compiling.
    while len(times) <= _LEAST_STEPS or sum(times[1:]) < _LEAST_SECONDS:
        start, skipped = time.perf_counter(), step()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:]), not skipped


def stepper(config: Config, pairs: int) -> Callable[..., int]:
    """Each call takes a step, by default on `pairs` seeded pairs for each device, and gives the steps skipped."""
    optimizer = optimizers.optimizer(config.optimizer, lambda _: config.optimizer.learning_rate)
    state = devices.replicate(jax.jit(create_state, static_argnums=1)(seeded.weights(config.model), optimizer))
    one = seeded.batch(0, pairs, config.data.augment.crop)
    one = one if config.model.bidirectional else one._replace(backward=None, backward_valid=None)
    on_each = jax.tree.map(lambda array: np.broadcast_to(array, (jax.local_device_count(), *array.shape)), one)
    seeded_batch = jax.device_put(on_each, devices.local_sharding(devices.DEVICE_AXIS))
    step = parallel_step(config, sparse=False)

    def take_step(batch: Any = seeded_batch) -> int:
        nonlocal state
        state, _ = step(state, batch)
        return int(state.skipped)

    return take_step


def peak_memory_gb() -> float | None:
    """Of the fullest device; on a CPU, of the process."""
    if peak := max((device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in jax.local_devices()):
        return peak / 1e9
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def schedule_hours(pixels_per_second: float) -> dict[str, float]:
    """For each stage, taking a step's time to grow with its pixels."""
    stages = {name: typed(load_config(name)) for name in _TRAINING_PAIRS}
    return {
        name: stage.train.epochs * _TRAINING_PAIRS[name] * math.prod(stage.data.augment.crop) / pixels_per_second / 3600
        for name, stage in stages.items()
    }


def _duration(hours: float) -> str:
    return f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:.1f} days"
