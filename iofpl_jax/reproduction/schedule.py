"""The paper's stages, checked against the datasets and the work directory before any of them trains."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from iofpl_jax import settings
from iofpl_jax.data import Dataset, open_dataset
from iofpl_jax.errors import InputError
from iofpl_jax.evaluation import paper
from iofpl_jax.io.tables import as_markdown
from iofpl_jax.training import checkpoints, devices, initial
from iofpl_jax.training.config import FREE_KEYS, Config
from iofpl_jax.training.config_files import as_begun, load_config, typed
from iofpl_jax.training.plan import Plan, make_plan
from iofpl_jax.training.teacher import check_teacher

_STARTS = {"chairs2": "", "things": "chairs2", "sintel": "things", "kitti": "things"}
_MONITORED = "sintel:final,kitti2015"
_SUBMITTED = {"sintel": "sintel", "kitti2012": "kitti", "kitti2015": "kitti"}  # Each test set, and the stage for it.
_DOWNLOADS = {
    "chairs2": "FlyingChairs2, from the University of Freiburg",
    "things_subset": "the FlowNet2 subset of FlyingThings3D (clean images and flow), from the University of Freiburg",
    "sintel": "MPI-Sintel, complete, with its test set",
    "kitti2012": "KITTI's stereo and flow 2012, with its test set",
    "kitti2015": "KITTI's scene flow 2015, with its test set",
}
# These follow from the machine, or from where the work directory is.
_MAY_CHANGE = (*FREE_KEYS, "train.accumulation", "init_from", "init_encoder_from", "distill.teacher", "distill.labels")


class Stage(NamedTuple):
    source: str
    """A shipped config and its variant."""
    folder: Path
    start: Path | None
    config: Config
    plan: Plan
    steps_done: int
    test_sets: list[Dataset]


class Schedule(NamedTuple):
    workdir: Path
    stages: list[Stage]
    benchmarks: dict[str, Dataset]
    overrides: Mapping[str, Any]


def make_schedule(root: str, workdir: Path, variant: str, overrides: Mapping[str, Any]) -> Schedule:
    devices.check_accelerator()
    configs = {name: _config(name, variant, root, workdir, overrides) for name in _STARTS}
    benchmarks, test_sets = _open_datasets(root)
    stages: dict[str, Stage] = {}
    for name, config in configs.items():
        folder, start = workdir / name, stages.get(_STARTS[name])
        if begun := checkpoints.latest_metadata(folder):
            config = _check_begun(folder, begun, as_begun(begun, config), start)
        elif not start:
            initial.check_sources(config)
            if not config.init_from:
                initial.pretrained_encoder(config)
        if config.distill.has_teacher:
            check_teacher(config.model, config.distill.filters)
        stages[name] = Stage(
            source=f"{name}:{variant}".removesuffix(":"),
            folder=folder,
            start=start.folder if start else None,
            config=config,
            plan=make_plan(config),
            steps_done=begun["progress"]["step"] if begun else 0,
            test_sets=[dataset for dataset in test_sets if _SUBMITTED[dataset.name] == name],
        )
    return Schedule(workdir, [*stages.values()], benchmarks, overrides)


def _config(name: str, variant: str, root: str, workdir: Path, overrides: Mapping[str, Any]) -> Config:
    start = {"init_from": workdir / _STARTS[name], "init_encoder_from": ""} if _STARTS[name] else {}
    data = {"data.root": root, "data.monitor": _MONITORED, "data.monitor_root": root}
    return typed(load_config(f"{name}:{variant}", {**data, **overrides, **start}))


def _open_datasets(root: str) -> tuple[dict[str, Dataset], list[Dataset]]:
    """One message names all that are missing."""
    benchmarks: dict[str, Dataset] = {}
    test_sets, missing = [], []
    for name, download in _DOWNLOADS.items():
        try:
            open_dataset(name, root, "train")
            benchmarks |= {key: paper.open_benchmark(key, root) for key in paper.BENCHMARKS if key.split()[0] == name}
            test_sets += [open_dataset(name, root, "test")] if name in _SUBMITTED else []
        except InputError as error:
            missing.append(f"{name}: download {download}, and unpack it in {root}. {error}")
    if missing:
        raise InputError("\n- ".join(["The schedule needs datasets that are not there.", *missing]))
    return benchmarks, test_sets


def _check_begun(folder: Path, begun: dict[str, Any], config: Config, start: Stage | None) -> Config:
    """One report must not mix the stages of two experiments."""
    if start and start.steps_done < start.plan.total_steps:
        raise InputError(f"{folder} was begun from another run than the one now in {start.folder}. Delete {folder}.")
    stored = settings.parse(Config, begun["config"])
    free = _MAY_CHANGE if config.distill.has_teacher else (*_MAY_CHANGE, "distill.")
    changes = [change for change in settings.differences(stored, config) if not change.key.startswith(free)]
    if (labelled := (folder / "labels").is_dir()) != (config.distill.teacher == "init_from"):
        changes.append(settings.Change("distillation", labelled, not labelled))
    if changes:
        raise InputError(
            f"{folder} was begun with other settings ({settings.describe(changes)}). "
            "Give the --variant and the flags that it was begun with, or use a new --workdir."
        )
    return config


def describe(schedule: Schedule) -> str:
    table = [["stage", "starts from", "trains on", "crop", "batch", "steps", "done", "then"]]
    for stage in schedule.stages:
        config, steps = stage.config, stage.plan.total_steps
        data = ", ".join(f"{dataset.name} ({len(dataset):,} pairs)" for dataset in stage.plan.training_data)
        start = stage.start.name if stage.start else config.init_from or config.init_encoder_from or "random weights"
        start += ", and its pseudo labels" * config.distill.has_teacher
        sizes = ["{}×{}".format(*config.data.augment.crop), str(config.train.batch_size), f"{steps:,}"]
        then = "scores" + ", submission" * bool(stage.test_sets)
        table.append([stage.source, start, data, *sizes, f"{stage.steps_done / steps:.0%}", then])
    lines = [as_markdown(table), "", f"It runs on {jax.device_count()} × {jax.devices()[0].device_kind}."]
    if others := [name for name, dataset in schedule.benchmarks.items() if paper.benchmarks_in(dataset) != [name]]:
        lines.append(f"These are scored on other pairs than the paper's: {', '.join(others)}.")
    if "things_subset" in others:
        lines.append(f"For its pairs of Things, put {paper.THINGS_LIST} from HD³'s repository into the root.")
    return "\n".join(lines)
