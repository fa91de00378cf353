"""Training all stages of a recipe, from random weights to one exported file."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike
from iofpl_jax.io.paths import claim
from iofpl_jax.training import devices
from iofpl_jax.training.config_files import load_config, stages_of
from iofpl_jax.training.loop import train_and_evaluate
from iofpl_jax.weights.exported import mean_weights, write_exported
from iofpl_jax.weights.stored import read_weights, step_folders

_log = logging.getLogger(__name__)


def train_stages(source: PathLike, overrides: Mapping[str, Any], workdir: Path) -> None:
    """Stage N runs in `workdir`/N, and leaves N.npz. The last one's result is weights.npz. The same call resumes."""
    if not (stages := stages_of(source)):
        raise InputError(f"--all-stages needs a recipe, such as iofpl, but {source} has no STAGES.")
    results = [*(f"{number}.npz" for number in range(1, len(stages))), "weights.npz"]
    claim(workdir, results, is_own=bool(step_folders(workdir / "1" / "checkpoints")))
    start: dict[str, str] = {}
    for number, stage in enumerate(stages, start=1):
        run, result = workdir / str(number), workdir / results[number - 1]
        _log.info("Stage %d of %d.", number, len(stages))
        config = load_config(source, {**overrides, **start}, stage=number)
        train_and_evaluate(config, run)
        if devices.is_writer():
            ends = step_folders(run / "checkpoints")[: stage.averaged][::-1]
            write_exported(result, mean_weights([*map(read_weights, [config.init_from] * stage.halfway + ends)]))
        devices.sum_over_processes(np.zeros(1))  # The other processes wait for that.
        jax.clear_caches()  # Each stage's programs would otherwise stay in memory.
        start = {"init_from": str(result)}
    _log.info("Wrote %s.", result)
