"""`iofpl study`: train by the baseline, and pause at even intervals to measure."""

import dataclasses
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import write_json
from iofpl_jax.studies import figures
from iofpl_jax.studies.gradients import Loss, descend, loss_and_gradient
from iofpl_jax.studies.opposition import opposing_gradients
from iofpl_jax.studies.smoothness import effective_smoothness
from iofpl_jax.studies.subject import Subject
from iofpl_jax.studies.variance import gradient_variance, mean_variance
from iofpl_jax.training import devices, guards

_log = logging.getLogger(__name__)

STUDY_VERSION = 1


@dataclass
class _Learner:
    loss: Loss
    params: Any
    state: Any
    losses: list[float | None] = field(default_factory=list)

    def step(self, subject: Subject, batch: Any) -> None:
        loss, gradient = loss_and_gradient(self.loss, self.params, batch)
        self.params, self.state = descend(subject.optimizer, self.params, self.state, gradient)
        self.losses.append(_plain(loss))


def _variance(subject: Subject, learner: _Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    point = {}
    for name, loss in (("baseline", subject.baseline), ("stopped", subject.stopped)):
        variances = gradient_variance(loss, learner.params, batches())
        modules = {module: _plain(mean_variance(tree)) for module, tree in variances.items()}
        point[name] = {"overall": _plain(mean_variance(variances)), "modules": modules}
    return point


def _smoothness(subject: Subject, learner: _Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    """The batches and the optimiser's state are those of the next steps, so this is the path that training takes."""
    found = effective_smoothness(
        subject.baseline,
        learner.params,
        batches(),
        subject.optimizer,
        optimizer_state=learner.state,
        variant=subject.stopped,
    )
    baseline, stopped, correlation = np.array(found)
    moved = np.isfinite(baseline + stopped)
    return {
        "baseline": _plain(baseline),
        "stopped": _plain(stopped),
        "share_smoother": float(np.mean((stopped < baseline)[moved])) if moved.any() else None,
        "correlation": _plain(correlation),
    }


def _ncc(subject: Subject, learner: _Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    return {"ncc": _plain(opposing_gradients(subject.level_losses, learner.params, batches(), subject.probes()).T)}


_STUDIES = {
    "variance": (_variance, figures.plot_variance),
    "smoothness": (_smoothness, figures.plot_smoothness),
    "ncc": (_ncc, figures.plot_ncc),
}


def run_studies(names: list[str], config: ConfigDict, workdir: Path, *, steps: int, points: int, batches: int) -> None:
    """Writes NAME.json and NAME.png for each study, anew after every point. The studies share one training."""
    if "variance" in names and batches < 2:
        raise InputError("A variance needs --batches of at least 2.")
    if "ncc" in names and config.model.levels < 2:
        raise InputError("The ncc study compares levels, so it needs model.levels of at least 2.")
    subject = Subject(config)
    last = max(min(steps, subject.total_steps - batches), 0)  # The rate may be zero after the end.
    marks = np.unique(np.linspace(0, last, points).round().astype(int))
    state = devices.replicate(jax.jit(subject.optimizer.init)(subject.params))
    learners = {"baseline": _Learner(subject.baseline, subject.params, state)}
    if "ncc" in names:  # Its figure also shows the loss of a training with stopping.
        learners["stopped"] = _Learner(subject.stopped, subject.params, state)

    measured: dict[str, list[dict[str, Any]]] = {name: [] for name in names}
    with guards.locked(workdir), tqdm(total=len(marks), unit="point") as bar:
        for previous, step in zip([0, *marks], marks.tolist(), strict=False):
            for batch in subject.batches(step - previous, start=previous):
                for learner in learners.values():
                    learner.step(subject, batch)
            for name, found in measured.items():
                measure, plot = _STUDIES[name]
                point = measure(subject, learners["baseline"], partial(subject.batches, batches, start=step))
                found.append({"step": step, **point})
                result = {
                    "format_version": STUDY_VERSION,
                    "study": name,
                    "config": dataclasses.asdict(subject.config),
                    "devices": jax.local_device_count(),
                    "batches": batches,
                    "points": found,
                }
                if name == "ncc":
                    result["levels"] = subject.config.model.passes[:-1]
                    result["loss"] = {variant: learner.losses for variant, learner in learners.items()}
                write_json(workdir / f"{name}.json", result)
                plot([result], workdir / f"{name}.png")
            bar.update()
    _log.info("See %s in %s.", ", ".join(f"{name}.json and {name}.png" for name in names), workdir)


def _plain(values: Any) -> Any:
    """For JSON, which has no NaN."""
    if np.ndim(values):
        return [_plain(value) for value in np.asarray(values)]
    return float(f"{float(values):.6g}") if math.isfinite(values) else None
