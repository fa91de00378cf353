"""One run of the paper's Table 1 on `iofpl_cpu`: it trains a row with a seed, and takes every measure.

python -m benchmarks.table1 ROW SEED DATA WORKDIR

The claim is judged on the first measure, `scenes`. The others ask whether a gain holds on larger frames, and where it
arises. The muted one was added after two seeds, to explain the others.
`benchmarks.experiments` runs all rows and seeds.
"""

import dataclasses
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import iofpl_jax
from benchmarks.real_pairs import STEREO_SETS, errors, pairs_of, real_sets
from benchmarks.validation import mirrorings
from iofpl_jax import models, ops
from iofpl_jax.data import Sample, SceneConfig, open_dataset
from iofpl_jax.inference import Estimator
from iofpl_jax.studies.ablation import write_rows
from iofpl_jax.training import load_config, train_and_evaluate
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.weights.exported import flat, nested

SEEDS = {"cpu/baseline": 9, "cpu/stop": 9, "cpu/stop+sample+cues": 5, "cpu/stop+sample+cues+sad": 5, "cpu/full": 5}
"""Each row has the seeds from 0 on, so that rows are paired."""
KEYS = {"train.steps": 1800, "train.validate_every": 360, "train.checkpoint_every": 180}
ZOOM, LARGE_PAIRS = 3, 96


def held_back(scenes: SceneConfig) -> dict[str, list[Sample]]:
    """At the training size; at three times that, with the same speeds in pixels; and with speeds that grow too."""
    size = (ZOOM * scenes.size[0], ZOOM * scenes.size[1])
    faster = dataclasses.replace(scenes, size=size, validation_pairs=LARGE_PAIRS)
    large = dataclasses.replace(faster, max_motion=scenes.max_motion / ZOOM)
    sets = {"scenes": scenes, "large scenes": large, "large, fast scenes": faster}
    return {name: pairs_of(open_dataset("synthetic", split="val", scenes=each)) for name, each in sets.items()}


@partial(jax.jit, static_argnums=0)
def _level_errors(config: models.ModelConfig, variables: models.Variables, frames: Any, truth: Any) -> list[Any]:
    estimates: Any = models.build(config).apply(variables, *frames[:, None] / 255, backward=False)
    return [
        jax.numpy.linalg.norm(ops.resize_flow(each.flow[0], truth.shape[:2]) - truth, axis=-1) for each in estimates
    ]


def on_scenes(estimator: Estimator, pairs: list[Sample]) -> dict[str, float]:
    """The EPE of each level's flow, in the frames' pixels. The finest level's is the model's."""
    of_pair = partial(_level_errors, estimator.config, estimator.variables)
    levels = np.mean([np.mean(of_pair(np.stack([p.frame1, p.frame2]), p.flow), (1, 2)) for p in pairs], 0).tolist()
    return {"epe": levels[-1], **{f"level{index}_epe": error for index, error in enumerate(levels)}}


def on_the_middle(estimator: Estimator, pairs: list[Sample]) -> dict[str, float]:
    """The same pixels twice: the middle ninth of each large scene, predicted within its frames and cut out of them."""

    def middle(array: Any) -> np.ndarray:
        return np.split(np.split(array, ZOOM)[1], ZOOM, axis=1)[1]

    def error(flow: np.ndarray, pair: Sample) -> float:
        return np.linalg.norm(flow - middle(pair.flow), axis=-1).mean().item()

    within = [error(middle(estimator(pair.frame1, pair.frame2).flow), pair) for pair in pairs]
    cut_out = [error(estimator(middle(pair.frame1), middle(pair.frame2)).flow, pair) for pair in pairs]
    return {"within_epe": float(np.mean(within)), "cut_out_epe": float(np.mean(cut_out))}


def with_unseen_offsets_muted(estimator: Estimator) -> Estimator:
    """Offsets that always lay outside the frame have a correlation of zero, so BatchNorm found no variance in them.

    On larger frames they hold values, which it multiplies by hundreds. This keeps them at what training saw.
    """
    arrays = flat(estimator.variables)
    for level in range(estimator.config.levels):
        seen = arrays[f"batch_stats/level{level}/costs_norm/var"] > 1e-10
        arrays[f"params/level{level}/costs_norm/scale"] *= seen
    return Estimator(estimator.config, nested(arrays))


def on_real_pairs(estimator: Estimator, pairs: list[Sample], stereo: bool) -> dict[str, float]:
    views = [view for pair in pairs for view in mirrorings(pair, stereo)]
    return {"epe": float(np.mean([errors(estimator(v.frame1, v.frame2).flow, v, stereo).mean() for v in views]))}


def main(row: str, seed: str, root: str, workdir: str) -> None:
    config, folder = typed(load_config(f"ablation:{row}", KEYS | {"seed": seed})), Path(workdir)
    train_and_evaluate(config, folder / "run")
    estimator, scenes = iofpl_jax.load(folder / "run"), held_back(config.data.synthetic)
    scores = {name: on_scenes(estimator, pairs) for name, pairs in scenes.items()}
    scores["large scenes"] |= on_the_middle(estimator, scenes["large scenes"])
    scores["large scenes, muted"] = on_scenes(with_unseen_offsets_muted(estimator), scenes["large scenes"])
    scores |= {name: on_real_pairs(estimator, pairs, name in STEREO_SETS) for name, pairs in real_sets(root).items()}
    curve = {line["step"]: line["validation/epe"] for line in read_metrics(folder / "run") if "validation/epe" in line}
    run = {"seed": config.seed, "scores": scores, "steps": [*curve], "validation_epe": [*curve.values()]}
    write_rows(folder, {row: {"runs": [run]}})


if __name__ == "__main__":
    main(*sys.argv[1:])
