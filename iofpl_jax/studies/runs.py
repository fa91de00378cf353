"""`iofpl study`: train by the baseline, and pause at even intervals to measure."""

import contextlib
import dataclasses
import json
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from iofpl_jax import migration, settings
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import write_bytes, write_json
from iofpl_jax.io.paths import claim
from iofpl_jax.studies import figures, summary
from iofpl_jax.studies import points as measures
from iofpl_jax.studies.figures import Result
from iofpl_jax.studies.points import Learner
from iofpl_jax.studies.subject import STOPPING, Subject, compared_configs
from iofpl_jax.training import devices, guards, initial
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import as_begun, typed
from iofpl_jax.training.plan import make_plan

_log = logging.getLogger(__name__)

STUDY_VERSION = 1

_STUDIES = {
    "variance": (measures.variance, figures.plot_variance),
    "levels": (measures.levels, figures.plot_levels),
    "noise": (measures.noise, figures.plot_noise),
    "smoothness": (measures.smoothness, figures.plot_smoothness),
    "ncc": (measures.ncc, figures.plot_ncc),
}


class _Design(NamedTuple):
    marks: list[int]  # The steps at which it measures.
    batches: int
    compared: tuple[str, ...]


def run_studies(
    names: list[str],
    config: ConfigDict,
    workdir: Path,
    *,
    steps: int,
    points: int,
    batches: int,
    seeds: int = 1,
    compared: Sequence[str] = STOPPING,
) -> str:
    """Writes NAME.json, NAME.png and NAME.pdf for each study, and study.md, whose table it returns.

    The studies share one training. With several seeds, each has a folder, and those that are done are kept.
    """
    if {"variance", "levels", "noise"} & {*names} and batches < 2:
        raise InputError("A variance needs --batches of at least 2.")
    first = typed(config)
    if "ncc" in names and first.model.levels < 2:
        raise InputError("The ncc study compares levels, so it needs model.levels of at least 2.")
    initial.check_sources(first)
    compared_configs(first, compared)
    last = max(min(steps, make_plan(first).total_steps - batches), 0)  # The rate may be zero after the end.
    design = _Design(np.unique(np.linspace(0, last, points).round().astype(int)).tolist(), batches, tuple(compared))

    studies: dict[str, list[Result]] = {name: [] for name in names}
    runs = {workdir / f"seed{n}" if seeds > 1 else workdir: n for n in range(first.seed, first.seed + seeds)}
    if stored := next((found for folder in runs for found in _begun(first, folder, design).values()), None):
        first = as_begun(stored, first)
    configs = {folder: dataclasses.replace(first, seed=seed) for folder, seed in runs.items()}
    begun = {folder: _begun(config, folder, design) for folder, config in configs.items()}
    with guards.locked(workdir):
        for folder, found in begun.items():
            claim(folder, [f"{name}.{kind}" for name in names if name not in found for kind in ("json", "png")], False)
        summaries = ["study.md", *(f"{name}.{kind}" for name in names for kind in ("png", "pdf"))]
        claim(workdir, summaries, is_own=any(begun.values()))
        for folder, seeded in configs.items():
            found = begun[folder]
            if seeds == 1 or any(name not in found or len(found[name]["points"]) < len(design.marks) for name in names):
                found = _run([*studies], seeded, folder, design)
            for name, results in studies.items():
                results.append(found[name])
                for suffix in ("png", "pdf"):
                    _STUDIES[name][1](results, workdir / f"{name}.{suffix}")
            write_bytes(workdir / "study.md", summary.table(studies).encode(), b"\n")
    _log.info("See study.md and %s in %s.", ", ".join(f"{name}.png" for name in names), workdir)
    return summary.table(studies)


def _description(name: str, config: Config, design: _Design) -> dict[str, Any]:
    return {
        "format_version": STUDY_VERSION,
        "study": name,
        "config": json.loads(json.dumps(dataclasses.asdict(config))),
        "devices": jax.local_device_count(),
        "batches": design.batches,
        **({} if design.compared == STOPPING else {"compared": [*design.compared]}),
    }


def _begun(config: Config, folder: Path, design: _Design) -> dict[str, Result]:
    """The results in `folder`, whole or not, that have these settings."""
    found = {}
    for name in _STUDIES:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):  # Then it is not one.
            result = migration.record(json.loads((folder / f"{name}.json").read_bytes()))
            steps = [point["step"] for point in result["points"]]
            stored = _Design(steps, result["batches"], tuple(result.get("compared", STOPPING)))
            is_same = stored == design._replace(marks=design.marks[: len(steps)])
            if is_same and settings.parse(Config, result["config"]) == as_begun(result, config):
                found[name] = result
    return found


def _run(names: list[str], config: Config, folder: Path, design: _Design) -> dict[str, Result]:
    """The files are written anew after every point."""
    subject = Subject(config, design.compared)
    state = devices.replicate(jax.jit(subject.optimizer.init)(subject.params))
    learners = {"baseline": Learner(subject.baseline, subject.params, state)}
    results: dict[str, Result] = {name: _description(name, config, design) | {"points": []} for name in names}
    if "ncc" in names:  # Its figure also shows the loss of a training by the second variant.
        learners["stopped"] = Learner(subject.stopped, subject.params, state)
        results["ncc"] |= {
            "levels": config.model.passes[:-1],
            "loss": {key: one.losses for key, one in learners.items()},
        }

    for previous, step in zip(
        [0, *design.marks], tqdm(design.marks, unit="point", desc=f"seed {config.seed}"), strict=False
    ):
        for batch in subject.batches(step - previous, start=previous):
            for learner in learners.values():
                learner.step(subject, batch)
        for name, result in results.items():
            measure, plot = _STUDIES[name]
            point = measure(subject, learners["baseline"], partial(subject.batches, design.batches, start=step))
            result["points"].append({"step": step, **point})
            write_json(folder / f"{name}.json", result)
            plot([result], folder / f"{name}.png")
    return results
