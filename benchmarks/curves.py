"""Trains HD³ here and in PyTorch, from the same weights on the same batches, and draws both curves. Resumable.

python -m benchmarks.curves PEER_PYTHON WORKDIR SAMPLES docs/results
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real_pairs import mean_errors, real_sets
from benchmarks.timing import measure, print_header, print_row
from iofpl_jax import evaluation, training
from iofpl_jax.data import pipeline
from iofpl_jax.inference import Estimator, load
from iofpl_jax.io.files import write_json
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.training.plan import make_plan
from iofpl_jax.viz import plots
from iofpl_jax.weights.exported import write_exported
from iofpl_jax.weights.hd3_import import import_hd3

Run = dict[str, Any]


def _config(folder: Path) -> Config:
    return typed(training.load_config("hd3_synthetic:zoo", {"init_from": folder / "start.npz"}))


def prepare(peer_python: str, folder: Path) -> None:
    """The first weights, and the trainer's own batches as files for the peer."""
    if (folder / "start.npz").exists():
        return
    config = _config(folder)
    (folder / "batches").mkdir(parents=True, exist_ok=True)
    measure("peer_training", "start", str(folder), python=peer_python)
    plan = make_plan(config)
    examples = pipeline.example_stream(plan.training_data, config.data, plan.extras, config.seed)
    batches = pipeline.batches(examples, config.data, config.train.batch_size)
    for step, batch in zip(range(plan.total_steps), batches, strict=False):
        assert batch.valid.all()
        np.savez(folder / "batches" / f"{step}.npz", frames=np.stack([batch.frame1, batch.frame2], 1), flow=batch.flow)
    write_exported(folder / "start.npz", import_hd3(folder / "step0.pth"))


def theirs(peer_python: str, folder: Path) -> tuple[Run, Estimator]:
    """Its weights are imported and scored here, so that the two runs differ in their training alone."""
    config = _config(folder)
    train, optimizer = config.train, config.optimizer
    settings = (train.steps, optimizer.learning_rate, optimizer.weight_decay, train.validate_every)
    measure("peer_training", "train", str(folder), *settings, python=peer_python)

    scenes, errors = config.data.open_validation("flow")[0], []
    for step in range(train.validate_every, train.steps + 1, train.validate_every):
        weights = import_hd3(folder / f"step{step}.pth")
        estimator = Estimator(weights.config, weights.variables)
        errors.append(evaluation.evaluate(estimator, scenes)["epe"])
    losses = np.reshape(json.loads((folder / "losses.json").read_bytes()), (-1, train.log_every)).mean(1)
    return {"loss": losses.tolist(), "validation_epe": errors}, estimator


def ours(folder: Path) -> tuple[Run, Estimator]:
    training.train_and_evaluate(_config(folder), folder / "ours")
    records = [line for line in read_metrics(folder / "ours") if line["step"]]
    keys = {"loss": "train/loss", "validation_epe": "validation/epe", "zero_flow_epe": "validation/zero_flow_epe"}
    return {name: [line[key] for line in records if key in line] for name, key in keys.items()}, load(folder / "ours")


def _plot(runs: dict[str, Run], steps: int, path: Path) -> None:
    with plots.figure(path, 2) as (loss, error):
        for name, run in runs.items():
            for axes, values, style in ((loss, run["loss"], "-"), (error, run["validation_epe"], "o-")):
                axes.plot(np.linspace(0, steps, len(values) + 1)[1:], values, style, label=name)
        plots.zero_flow(error, runs["iofpl-jax"]["zero_flow_epe"][-1])
        loss.set(xlabel="step", ylabel="training loss")
        error.set(xlabel="step", ylabel="EPE on held-back scenes (px)", ylim=(0, None))


def main(peer_python: str, workdir: str, samples: str, results: str) -> None:
    folder, sets = Path(workdir), real_sets(samples)
    prepare(peer_python, folder)
    trained = {"iofpl-jax": ours(folder), "ptlflow": theirs(peer_python, folder)}
    runs: dict[str, Run] = {
        name: run | {"real": mean_errors(estimator, sets)} for name, (run, estimator) in trained.items()
    }
    write_json(Path(results, "curves.json"), runs)
    _plot(runs, _config(folder).train.steps, Path(results, "curves.png"))

    print_header("", "loss of the last 100 steps", "scenes", *runs["ptlflow"]["real"])
    for name, run in runs.items():
        figures = (np.mean(run["loss"][-10:]), run["validation_epe"][-1], *run["real"].values())
        print_row(name, *(f"{figure:.2f}" for figure in figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
