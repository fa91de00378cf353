"""Which pixels does max-pooling drop, and on which does it cost? Reads the runs of `benchmarks.experiments`.

python -m benchmarks.pooling WORKDIR RESULTS
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

import iofpl_jax
from benchmarks.experiments import POOLS, SEEDS, UNPOOLED
from iofpl_jax import models
from iofpl_jax.evaluation.small_objects import small_fast_pixels
from iofpl_jax.inference import Estimator
from iofpl_jax.losses.max_pooling import within_search_range
from iofpl_jax.losses.targets import downsample_dense
from iofpl_jax.models import ModelConfig, Variables
from iofpl_jax.studies.ablation import write_rows
from iofpl_jax.training.config_files import load_config, typed
from iofpl_jax.training.plan import make_plan

Frames = UInt8[np.ndarray, "2 pairs height width 3"]


@partial(jax.jit, static_argnums=0)
def dropped(
    config: ModelConfig, variables: Variables, frames: Frames, truth: Float[Array, "pairs height width 2"]
) -> Bool[Array, "pairs height width"]:
    """The pixels whose cell is beyond the search range at any level."""
    found = jnp.zeros(truth.shape[:3], bool)
    levels: Any = models.build(config).apply(variables, *frames / 255)
    for level in levels:
        incoming = level.incoming[: len(truth)]  # The backward flow follows.
        stride = truth.shape[1] // incoming.shape[1]
        target, _ = downsample_dense(truth, jnp.ones_like(found), stride)
        found |= ~within_search_range(target - incoming, config.radius).repeat(stride, 1).repeat(stride, 2)
    return found


def _scores(
    estimator: Estimator,
    frames: Frames,
    truth: Float[np.ndarray, "pairs height width 2"],
    small_fast: Bool[np.ndarray, "pairs height width"],
) -> dict[str, float]:
    """Each model ranks each pair's pixels by its own error."""
    errors = np.linalg.norm(estimator.flow(*frames) - truth, axis=-1).reshape(len(truth), -1)
    quarters = np.sort(errors).reshape(len(truth), 4, -1).mean((0, 2))
    out_of_range = np.asarray(dropped(estimator.config, estimator.variables, frames, truth))
    return {
        "easiest_half_epe": float(quarters[:2].mean()),
        "hardest_quarter_epe": float(quarters[3]),
        "dropped": float(out_of_range.mean()),
        "small_fast_dropped": float(out_of_range[small_fast].mean()),
    }


def main(workdir: str, results: str) -> None:
    scenes = make_plan(typed(load_config("hd3_study"))).validation_data[0]
    samples = [scenes[index] for index in range(len(scenes))]
    frames = np.stack([(sample.frame1, sample.frame2) for sample in samples], 1)
    truth = np.array([sample.flow for sample in samples])
    small_fast = np.array([small_fast_pixels(flow) for flow in truth])

    def run(row: str, seed: int) -> dict[str, object]:
        estimator = iofpl_jax.load(Path(workdir, row, f"seed{seed}", row, f"seed{seed}"))
        scores = _scores(estimator, frames, truth, small_fast)
        return {"seed": seed, "scores": {f"{scenes.name} {scenes.split}": scores}}

    rows = {row: {"runs": [run(row, seed) for seed in range(SEEDS)]} for row in (UNPOOLED, *POOLS)}
    write_rows(Path(results, "pooling"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
