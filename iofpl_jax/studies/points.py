"""What each study measures where the training pauses, as it goes into the JSON."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from iofpl_jax.studies.gradients import Loss, descend, loss_and_gradient
from iofpl_jax.studies.noise import gradient_noise
from iofpl_jax.studies.opposition import opposing_gradients
from iofpl_jax.studies.smoothness import effective_smoothness
from iofpl_jax.studies.subject import STOPPING, Subject
from iofpl_jax.studies.variance import gradient_variance, mean_variance

_VARIANTS = ("baseline", "stopped")  # The first and the second, whatever is compared.


@dataclass
class Learner:
    loss: Loss
    params: Any
    state: Any
    losses: list[float | None] = field(default_factory=list)

    def step(self, subject: Subject, batch: Any) -> None:
        loss, gradient = loss_and_gradient(self.loss, self.params, batch)
        self.params, self.state = descend(subject.optimizer, self.params, self.state, gradient)
        self.losses.append(_plain(loss))


def variance(subject: Subject, learner: Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    point = {}
    for name, loss in (("baseline", subject.baseline), ("stopped", subject.stopped)):
        variances = gradient_variance(loss, learner.params, batches())
        modules = {module: _plain(mean_variance(tree)) for module, tree in variances.items()}
        point[name] = {"overall": _plain(mean_variance(variances)), "modules": modules}
    return point


def smoothness(subject: Subject, learner: Learner, batches: Callable[[], Any]) -> dict[str, Any]:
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


def ncc(subject: Subject, learner: Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    """With stopping, no gradient arrives. Any other second variant is measured too."""
    variants = {"ncc": subject.level_losses}
    variants |= {} if subject.compared == STOPPING else {"second_ncc": subject._second_level_losses}
    probes = subject.probes()
    return {
        key: _plain(opposing_gradients(losses, learner.params, batches(), probes).T) for key, losses in variants.items()
    }


def levels(subject: Subject, learner: Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    """The passes of a shared level count as one loss."""
    passes = np.array(subject.config.model.passes)

    def of_level(loss: Loss, level: int) -> float:
        weighted = ((batch, np.float32(passes == level)) for batch in batches())
        return _plain(mean_variance(gradient_variance(loss, learner.params, weighted)))

    return {
        name: {f"level {i}": of_level(loss, i) for i in range(passes[-1] + 1)}
        for name, loss in zip(_VARIANTS, subject._of_levels, strict=True)
    }


def noise(subject: Subject, learner: Learner, batches: Callable[[], Any]) -> dict[str, Any]:
    point, params = {}, jax.device_get(learner.params)
    for name, loss in zip(_VARIANTS, subject._of_pair, strict=True):
        shares = (
            jax.tree.map(lambda array, i=i: array[i], batch)
            for batch in map(jax.device_get, batches())
            for i in range(len(batch.flow))
        )
        found = gradient_noise(loss, params, shares)
        point[name] = {"variance": _plain(mean_variance(found.variance)), "scale": _plain(found.scale)}
    return point


def _plain(values: Any) -> Any:
    """For JSON, which has no NaN."""
    if np.ndim(values):
        return [_plain(value) for value in np.asarray(values)]
    return float(f"{float(values):.6g}") if math.isfinite(values) else None
