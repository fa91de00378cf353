"""The training loop."""

import contextlib
import dataclasses
import json
import logging
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from iofpl_jax.errors import InputError
from iofpl_jax.forks import refuse_after_fork
from iofpl_jax.inference.memory import fetched
from iofpl_jax.io.files import PathLike, local_path, write_json
from iofpl_jax.io.paths import claim
from iofpl_jax.models import factory
from iofpl_jax.ops import native
from iofpl_jax.training import checkpoints, devices, feeding, guards, outcome, provenance, shortage, validation
from iofpl_jax.training.checkpoints import Progress
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import as_begun, typed
from iofpl_jax.training.logs import RunLog
from iofpl_jax.training.objective import Metrics
from iofpl_jax.training.plan import Plan, make_plan
from iofpl_jax.training.starting import initial_state
from iofpl_jax.training.state import TrainState
from iofpl_jax.training.step import parallel_step
from iofpl_jax.weights.exported import Weights

_log = logging.getLogger(__name__)

Callback = Callable[[int, dict[str, float], TrainState], object]

_STEPS_AHEAD = 2  # The host queues this many steps, so the devices never wait for it.
_RUN_FILES = ("config.json", "metrics.jsonl", provenance.FILE, "loss.png", "panel.png", "checkpoints", "best")
_PROFILED_STEPS = range(5, 10)


class DivergedError(InputError):
    """Too many steps in a row were not finite."""


def train_and_evaluate(
    config: ConfigDict | Config, workdir: PathLike, *, callbacks: Sequence[Callback] = ()
) -> TrainState:
    """Train, resuming from the latest checkpoint if there is one, and return the final state.

    Args:
        config: as from `load_config`.
        workdir: keeps the checkpoints, logs and pictures.
        callbacks: each is called as `callback(step, metrics, state)` whenever the run logs, on process 0.
            The metrics are those of `metrics.jsonl`. The state is a copy on the host, which may be kept.

    >>> from iofpl_jax.training import load_config
    >>> train_and_evaluate(load_config("hd3_study", {"train.steps": 2, "data.validation_pairs": 4}), "run").step.item()
    2
    """
    return train(config, workdir, callbacks)


def train(
    config: ConfigDict | Config, workdir: PathLike, callbacks: Sequence[Callback] = (), check_truth: bool = True
) -> TrainState:
    refuse_after_fork()
    devices.check_accelerator()
    workdir = local_path(workdir)
    begun = checkpoints.latest_metadata(workdir)
    config = as_begun(begun, typed(config, begun["config"])) if begun else typed(config)
    plan = make_plan(config, check_truth=check_truth)
    with guards.locked(workdir) if devices.is_writer() else contextlib.nullcontext():
        claim(workdir, _RUN_FILES, is_own=bool(begun) or not devices.is_writer() or _holds_a_config(workdir))
        checkpoints.try_saving(workdir)
        resumed = checkpoints.resume(workdir, config, plan.optimizer)
        state, progress = resumed or (initial_state(config, plan.optimizer), Progress())
        if progress.step > plan.total_steps:
            raise InputError(
                f"{workdir} is at step {progress.step}, past this config's {plan.total_steps}. "
                "Raise train.steps, or use a new --workdir."
            )
        if progress.held_back not in ("", plan.held_back) and plan.held_back:
            raise InputError(
                f"{workdir} was begun with other validation pairs, so it may have trained on today's, and its scores "
                "cannot be compared. Restore the list or the split, or use a new --workdir."
            )
        progress.held_back, progress.total_steps = plan.held_back or progress.held_back, plan.total_steps
        progress.best_epe = checkpoints.best_epe(workdir)
        _announce(config, plan, state, progress)
        run = _Run(config, plan, workdir, devices.replicate(state), progress, callbacks)
        with contextlib.closing(run), shortage.advice_for_training(config):
            run.train()
    _log.info("Finished at step %d. See loss.png and panel.png in %s.", progress.step, workdir)
    if devices.is_writer():
        outcome.report_change(workdir)
    return run.state


def _holds_a_config(workdir: Path) -> bool:
    """A run writes it before its first checkpoint."""
    try:
        return json.loads((workdir / "config.json").read_bytes()).keys() == vars(Config()).keys()
    except (OSError, ValueError, AttributeError):
        return False


def _announce(config: Config, plan: Plan, state: TrainState, progress: Progress) -> None:
    def listed(datasets: list, most: int = 0) -> str:
        def count(pairs: int) -> str:
            return f"{most:,} of {pairs:,}" if 0 < most < pairs else f"{pairs:,}"

        return ", ".join(f"{data.name} {data.split} ({count(len(data))} pairs)" for data in datasets) or "none"

    held_back = listed(plan.validation_data, config.data.validation_pairs)
    _log.info("Training: %s. Validation: %s.", listed(plan.training_data), held_back)
    _log.info(
        "%s parameters, batch %d on %d × %s. Cost volume and convolutions: %s.",
        f"{factory.parameter_count(state.variables):,}",
        config.train.batch_size,
        jax.device_count(),
        jax.devices()[0].device_kind,
        native.describe(),
    )
    is_own_data = any(dataset.name == "list" for dataset in plan.training_data)
    if config.init_from and is_own_data and config.data.validation_split == "auto" and not plan.validation_data:
        _log.warning(
            "No pairs are held back, so this run cannot tell whether it improves on init_from. To hold back a fifth, "
            "add --config.data.split=rest1of5 --config.data.validation_split=fold1of5"
        )
    if progress.step:
        _log.info("Resuming from step %d of %d.", progress.step, plan.total_steps)


class _Run:
    """The changing part of a run. Every process holds one and takes the same turns."""

    def __init__(
        self,
        config: Config,
        plan: Plan,
        workdir: Path,
        state: TrainState,
        progress: Progress,
        callbacks: Sequence[Callback],
    ) -> None:
        self.config, self.plan, self.workdir, self.state, self.progress = (config, plan, workdir, state, progress)
        self._callbacks = callbacks
        self._records = RunLog(workdir, progress.step) if devices.is_writer() else None
        if self._records:
            write_json(workdir / "config.json", dataclasses.asdict(config))
            if progress.step < plan.total_steps:
                self._records.start(provenance.record(progress.step))
        self._bar = tqdm(
            total=plan.total_steps,
            initial=progress.step,
            unit="step",
            smoothing=0.1,
            disable=not self._records,
            mininterval=1 if sys.stderr.isatty() else 20,
        )
        self._in_flight: list[Metrics] = []
        self._has_validated = False
        self._timed_from = (progress.step, time.monotonic())

    def close(self) -> None:
        self._bar.close()
        if self._records:
            self._records.close()

    def train(self) -> None:
        config, progress = self.config, self.progress
        frozen = dataclasses.replace(config, train=dataclasses.replace(config.train, freeze_statistics=True))
        early_step, late_step = (parallel_step(each, sparse=self.plan.sparse) for each in (config, frozen))
        first_late_step = round((1 - config.train.frozen_share) * self.plan.total_steps)
        first_step = progress.step
        self._catch_up()
        if progress.step == 0 and config.init_from and (self.plan.validation_data or self.plan.monitored_data):
            self._record(self._validate())
        stream = feeding.prefetch(feeding.batches(config, self.plan, progress.pairs_seen, progress.shuffle_seeds))
        with (
            contextlib.closing(stream) as batches,
            guards.stop_requests() as signals,
            contextlib.ExitStack() as profiler,
        ):
            while progress.step < self.plan.total_steps:
                if config.train.profile and progress.step - first_step == _PROFILED_STEPS.start:
                    profiler.enter_context(jax.profiler.trace(self.workdir / "tensorboard"))
                step = early_step if progress.step < first_late_step else late_step
                is_new = progress.step in (first_step, first_late_step)
                with self._waiting("Compiling the step") if is_new else contextlib.nullcontext():
                    self.state, metrics = step(self.state, next(batches))
                progress.step += 1
                progress.pairs_seen += config.train.batch_size
                self._in_flight.append(metrics)
                jax.block_until_ready(self._in_flight[-_STEPS_AHEAD - 1 : -_STEPS_AHEAD])
                if progress.step == first_step + 1:
                    self._bar.unpause()  # Compilation says nothing about the time left.
                self._bar.update()
                if config.train.profile and progress.step - first_step == _PROFILED_STEPS.stop:
                    jax.block_until_ready(metrics)
                    profiler.close()
                self._after_step(signals)

    @contextlib.contextmanager
    def _waiting(self, reason: str) -> Iterator[None]:
        """Says why the bar stands still."""
        self._bar.set_description(reason)
        yield
        self._bar.set_description("", refresh=sys.stderr.isatty())

    def _is_due(self, period: int) -> bool:
        return self.progress.step % period == 0 or self.progress.step == self.plan.total_steps

    @property
    def _log_is_due(self) -> bool:
        return self._is_due(self.config.train.log_every) or self._is_due(self.config.train.validate_every)

    def _after_step(self, signals: list[signal.Signals]) -> None:
        """Saving comes first, since a validation may outlast a scheduler's patience."""
        train, progress = self.config.train, self.progress
        # Hosts must stop at the same step, so they compare signals only when they pause to log anyway.
        stop = guards.agreed_signal(signals) if self._log_is_due or jax.process_count() == 1 else None
        saving = stop or self._is_due(train.checkpoint_every) or self._is_due(train.validate_every)
        if saving or self._log_is_due:
            progress.unlogged += jax.tree.map(float, fetched(self._in_flight))
            self._in_flight = []
            self._check_divergence()
        if saving:
            checkpoints.save_latest(self.workdir, self.config, self.state, progress)
        if self._log_is_due and not stop:
            self._log()
        if progress.step == self.plan.total_steps:
            stop = stop or guards.agreed_signal(signals)
        if stop:
            _log.info("Saved step %d. The same command resumes from it.", progress.step)
            raise guards.Interrupted(stop)

    def _catch_up(self) -> None:
        """Finish the logging of the step that was saved, unless that was done."""
        done = self._records is not None and self._records.resumed_from == self.progress.step
        if devices.sum_over_processes(np.array([done], np.int32))[0]:
            self.progress.unlogged = []
        elif self.progress.unlogged and self._log_is_due:
            self._log()

    def _check_divergence(self) -> None:
        if (in_a_row := int(self.state.skipped_in_a_row)) >= self.config.train.max_skipped_in_a_row:
            last = self.progress.unlogged[-1]
            broken = ", ".join(name for name, value in last.items() if not math.isfinite(value)) or "the statistics"
            raise DivergedError(
                f"The last {in_a_row} steps, up to step {self.progress.step}, were skipped as not finite ({broken}). "
                "Lower optimizer.learning_rate, set optimizer.clip_norm, or run `iofpl data check` on the data."
            )

    def _training_metrics(self) -> dict[str, float]:
        """Means over the finite steps since the last log."""
        steps, self.progress.unlogged = self.progress.unlogged, []
        finite = [metrics for metrics in steps if math.isfinite(metrics["loss"] + metrics["gradient_norm"])]
        timed_steps, seconds = np.subtract((self.progress.step, time.monotonic()), self._timed_from).tolist()
        return {
            **{f"train/{name}": float(np.mean([step[name] for step in finite])) for name in (finite or [{}])[0]},
            "train/learning_rate": float(self.plan.schedule(self.progress.step - 1 - int(self.state.skipped))),
            "train/pairs_per_second": timed_steps * self.config.train.batch_size / seconds if timed_steps else math.nan,
            "train/skipped_steps": int(self.state.skipped),
        }

    def _validate(self) -> dict[str, float]:
        plan, progress = self.plan, self.progress
        weights = Weights(self.config.model, jax.device_get(self.state.variables))
        reason, self._has_validated = "Validating" if self._has_validated else "Compiling and validating", True
        with self._waiting(reason), shortage.advice_for_validation():
            if self._records:
                shown = (plan.validation_data or plan.training_data)[0]
                self._records.panel(progress.step, validation.picture(weights, shown))
            scores = validation.validate(weights, plan.validation_data, self.config.data.validation_pairs)
            monitored = validation.monitor(weights, plan.monitored_data, self.config.data.validation_pairs)
        if monitored:
            errors = (f"{name} {monitored.get(f'monitor/{name}/epe', math.nan):.3f}" for name in plan.monitored_data)
            _log.info("Step %d: EPE on %s", progress.step, ", ".join(errors))
        if not scores:
            return monitored
        epe = scores.get("epe", math.nan)
        zero_flow = scores.get("zero_flow_epe", math.nan)
        _log.info("Step %d: validation EPE %.3f, where zero flow has %.3f", progress.step, epe, zero_flow)
        if epe < (math.inf if progress.best_epe is None else progress.best_epe):
            progress.best_epe = epe
            checkpoints.save_best(self.workdir, self.config, self.state, progress)
        return {f"validation/{name}": value for name, value in scores.items()} | monitored

    def _log(self) -> None:
        values = self._training_metrics()
        self._bar.set_postfix(
            {name: f"{values.get(f'train/{name}', math.nan):.3f}" for name in ("loss", "epe")}, refresh=False
        )
        self._record(values | (self._validate() if self._is_due(self.config.train.validate_every) else {}))

    def _record(self, values: dict[str, float]) -> None:
        if self._records:
            self._records.scalars(self.progress.step, values)
            for callback in self._callbacks:
                callback(self.progress.step, dict(values), jax.tree.map(np.array, self.state))
        self._timed_from = (self.progress.step, time.monotonic())
