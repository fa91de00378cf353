"""A config's model, data and optimiser, in the form that the measurements take."""

import contextlib
import dataclasses
import itertools
from collections.abc import Generator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from iofpl_jax.data.pipeline import Batch
from iofpl_jax.studies.gradients import Loss
from iofpl_jax.studies.opposition import LevelLosses
from iofpl_jax.training import devices, feeding, objective
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.training.plan import make_plan
from iofpl_jax.training.teacher import label_batch


class Subject:
    """The training loss of a config, with and without gradient stopping, spread over all local devices.

    Args:
        config: as from `training.load_config`.

    Attributes:
        params: the parameters that training would start from.
        baseline, stopped: the loss, with the flow's gradient passing between the levels or not.
        level_losses: the baseline's loss for each level. Probes are added to the logits, or to PWC-Net's flow.

    >>> subject = Subject(iofpl_jax.training.load_config("hd3_study"))
    >>> subject.level_losses(subject.params, *subject.batches(1), None).shape
    (4,)
    """

    def __init__(self, config: ConfigDict | Config) -> None:
        self.config = typed(config)
        self._plan = make_plan(self.config)
        student, self._teacher = initial_weights(self.config)
        self._batch_stats = student.variables["batch_stats"]
        self.params = devices.replicate(student.variables["params"])
        self.optimizer = self._plan.optimizer
        self.total_steps = self._plan.total_steps
        self.level_losses: LevelLosses = partial(self._level_losses, False)
        self.baseline: Loss = lambda params, batch: self._level_losses(False, params, batch, None).sum()
        self.stopped: Loss = lambda params, batch: self._level_losses(True, params, batch, None).sum()
        # By whether gradients are stopped: the loss of one pair, and of a batch with a weight for each level.
        self._of_pair = {stop: partial(self._pair_loss, stop) for stop in (False, True)}
        self._of_levels = {stop: partial(self._weighted_loss, stop) for stop in (False, True)}

    def batches(self, count: int, start: int = 0) -> Generator[Batch, None, None]:
        """The batches of training steps `start` to `start + count`, each of shape (devices, pairs, ...)."""
        config, teacher = self.config, self._teacher
        with contextlib.closing(feeding.batches(config, self._plan, start * config.train.batch_size)) as stream:
            for batch in itertools.islice(stream, count):
                yield _label(teacher.config, teacher.variables, batch, config.distill.filters)[0] if teacher else batch

    def probes(self) -> list[Array]:
        """Zeros for `level_losses`."""

        def outputs(params: Any, batch: Batch) -> list[Array | None]:
            part = jax.tree.map(lambda array: array[0, 0], self._in_parts(batch))
            estimates, _ = objective.estimate(params, self._batch_stats, part, self.config)
            return [estimate.flow if estimate.logits is None else estimate.logits for estimate in estimates]

        leading = (jax.local_device_count(), self.config.train.accumulation)
        shapes = jax.eval_shape(outputs, self.params, *self.batches(1))
        return [jnp.zeros((*leading, *output.shape)) for output in shapes]

    def _in_parts(self, batch: Batch) -> Batch:
        """From (devices, pairs, ...) to (devices, accumulation, pairs, ...)."""
        count = self.config.train.accumulation
        return jax.tree.map(lambda array: array.reshape(len(array), count, -1, *array.shape[2:]), batch)

    def _with(self, stop: bool) -> Config:
        return dataclasses.replace(self.config, model=dataclasses.replace(self.config.model, stop_gradient=stop))

    def _pair_loss(self, stop: bool, params: Any, pair: Batch) -> Float[Array, ""]:
        batch = jax.tree.map(lambda array: array[None], pair)
        return objective.training_loss(params, self._batch_stats, batch, self._with(stop), sparse=self._plan.sparse)[0]

    def _weighted_loss(self, stop: bool, params: Any, batch: tuple[Batch, Float[Array, "levels"]]) -> Float[Array, ""]:
        return self._level_losses(stop, params, batch[0], None) @ batch[1]

    def _level_losses(
        self, stop: bool, params: Any, batch: Batch, probes: list[Array] | None
    ) -> Float[Array, "levels"]:
        config = self._with(stop)

        def on_device(params: Any, parts: tuple[Batch, list[Array] | None]) -> Float[Array, "levels"]:
            def of_part(part: tuple[Batch, list[Array] | None]) -> Float[Array, "levels"]:
                estimates, _ = objective.estimate(params, self._batch_stats, part[0], config, probes=part[1])
                return objective.loss_by_level(estimates, part[0], config=config, sparse=self._plan.sparse)[0].mean(1)

            if config.train.accumulation == 1:
                return of_part(jax.tree.map(lambda array: array[0], parts))
            return jax.lax.map(jax.checkpoint(of_part), parts).mean(0)

        return jax.pmap(on_device, in_axes=(None, 0))(params, (self._in_parts(batch), probes)).mean(0)


_label = jax.pmap(label_batch, in_axes=(None, None, 0, None), static_broadcasted_argnums=(0, 3))
