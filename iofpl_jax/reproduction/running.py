"""Running the schedule. Each result has a file that marks it as done, inside the stage that it comes from."""

import contextlib
import dataclasses
import json
import logging
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

from iofpl_jax.data import Dataset
from iofpl_jax.evaluation import error_maps, evaluate
from iofpl_jax.evaluation.submissions import write_submission
from iofpl_jax.inference import Estimator, load
from iofpl_jax.io.files import write_json
from iofpl_jax.io.paths import claim
from iofpl_jax.losses import FilterConfig
from iofpl_jax.reproduction import report
from iofpl_jax.reproduction.schedule import Schedule, Stage
from iofpl_jax.training import devices, guards, train_and_evaluate
from iofpl_jax.training.teacher import NothingKeptError, label_dataset
from iofpl_jax.training.variants import extended

_log = logging.getLogger(__name__)

Jobs = dict[Path, Callable[[Path], None]]
"""Each job ends by writing its path."""

_WORST_PAIRS = 3


def run_schedule(schedule: Schedule) -> str:
    """Process 0 writes the report after each stage, and returns its table of scores."""
    workdir, done, table = schedule.workdir, [], ""
    with guards.locked(workdir) if devices.is_writer() else contextlib.nullcontext():
        claim(workdir, report.FILES, is_own=schedule.stages[0].steps_done > 0)
        for stage in (stage for stage in schedule.stages if not stage.steps_done and devices.is_writer()):
            for dataset in stage.plan.training_data:  # The teacher or the filters may have changed.
                _label_record(stage, dataset).unlink(missing_ok=True)
        devices.sum_over_processes(np.zeros(1))  # No process trains before all have read how far the stages are.
        for planned in schedule.stages:
            _log.info("Stage %s.", planned.source)
            stage = _with_labels(planned) if planned.config.distill.teacher == "init_from" else planned
            train_and_evaluate(stage.config, stage.folder)
            estimator, jobs = load(stage.folder), Jobs()
            for name, dataset in schedule.benchmarks.items():
                jobs[report.scores_file(stage, name)] = partial(_score, estimator, dataset)
            for dataset in stage.test_sets:
                jobs[report.submission_file(stage, dataset)] = partial(_submit, estimator, dataset)
            _share(jobs)
            done.append(stage)
            table = report.write_report(schedule, done) if devices.is_writer() else ""
            jax.clear_caches()  # Each stage's programs would otherwise stay in memory.
    return table


def _share(jobs: Jobs) -> None:
    """The processes take turns, and wait for the files: a collective would time out on the slowest."""
    for path, job in [*jobs.items()][jax.process_index() :: jax.process_count()]:
        if not path.exists():
            _log.info("Making %s.", path)
            job(path)
    while not all(map(Path.exists, jobs)):
        time.sleep(1)


def _with_labels(stage: Stage) -> Stage:
    """The paper labels once. A teacher whose labels are all filtered out leaves the row without distillation."""
    assert stage.start
    teacher, folder, distill = load(stage.start), stage.folder / "labels", stage.config.distill
    jobs: Jobs = {
        _label_record(stage, dataset): partial(_label, teacher, dataset, distill.filters)
        for dataset in stage.plan.training_data
    }
    _share(jobs)
    if problems := [problem for path in jobs if (problem := json.loads(path.read_bytes())["problem"])]:
        _log.info("%s goes on without distillation, as the report will say. %s", stage.source, problems[0])
        stage = stage._replace(source=extended(stage.source, "no-distill"))
    distill = dataclasses.replace(distill, teacher="", labels="" if problems else str(folder))
    return stage._replace(config=dataclasses.replace(stage.config, distill=distill))


def _label_record(stage: Stage, dataset: Dataset) -> Path:
    return stage.folder / "labels" / f"{dataset.name}.json"


def _label(teacher: Estimator, dataset: Dataset, filters: FilterConfig, path: Path) -> None:
    try:
        write_json(path, {"kept": label_dataset(teacher, dataset, path.parent, filters), "problem": None})
    except NothingKeptError as error:
        write_json(path, {"kept": None, "problem": str(error)})


def _score(estimator: Estimator, dataset: Dataset, path: Path) -> None:
    result = evaluate(estimator, dataset, progress=devices.is_writer())
    error_maps.write_worst(estimator, dataset, result, error_maps.files_in(path.with_suffix(""), _WORST_PAIRS))
    write_json(path, result)


def _submit(estimator: Estimator, dataset: Dataset, path: Path) -> None:
    """Sintel's is a folder, which takes its name only once it is whole."""
    unfinished = path.with_name(f"unfinished_{path.name}")
    shutil.rmtree(unfinished, ignore_errors=True)
    write_submission(estimator, dataset, unfinished).rename(path)
