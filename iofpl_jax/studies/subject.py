"""A config's model, data and optimiser, in the form that the measurements take."""

import contextlib
import itertools
from collections.abc import Generator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from iofpl_jax import settings
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.errors import InputError
from iofpl_jax.models import factory
from iofpl_jax.studies.gradients import Loss
from iofpl_jax.studies.opposition import LevelLosses
from iofpl_jax.training import devices, feeding, objective
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed, with_variant
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.training.plan import make_plan
from iofpl_jax.training.teacher import label_batch

STOPPING = ("no-stop", "stop")


class Subject:
    """The training loss of a config in two variants, spread over all local devices.

    Args:
        config: as from `training.load_config`.
        compared: two variants that share the config's parameters. By default, without and with gradient stopping.

    Attributes:
        params: the parameters that training would start from.
        baseline, stopped: the loss of the first variant, and of the second.
        level_losses: the baseline's loss for each level. Probes are added to the logits, or to PWC-Net's flow.

    >>> subject = Subject(iofpl_jax.training.load_config("hd3_study"))
    >>> subject.level_losses(subject.params, *subject.batches(1), None).shape
    (4,)
    """

    def __init__(self, config: ConfigDict | Config, compared: Sequence[str] = STOPPING) -> None:
        self.config, self.compared = typed(config), tuple(compared)
        first, second = variants = compared_configs(self.config, compared)
        self._plan = make_plan(self.config)
        student, self._teacher = initial_weights(self.config)
        self._batch_stats = student.variables["batch_stats"]
        self.params = devices.replicate(student.variables["params"])
        self.optimizer = self._plan.optimizer
        self.total_steps = self._plan.total_steps
        self.level_losses: LevelLosses = partial(self._level_losses, first)
        self.baseline: Loss = lambda params, batch: self._level_losses(first, params, batch, None).sum()
        self.stopped: Loss = lambda params, batch: self._level_losses(second, params, batch, None).sum()
        self._second_level_losses: LevelLosses = partial(self._level_losses, second)
        # For each variant: the loss of one pair, and of a batch with a weight for each level.
        self._of_pair = [partial(self._pair_loss, variant) for variant in variants]
        self._of_levels = [partial(self._weighted_loss, variant) for variant in variants]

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

    def _pair_loss(self, config: Config, params: Any, pair: Batch) -> Float[Array, ""]:
        batch = jax.tree.map(lambda array: array[None], pair)
        return objective.training_loss(params, self._batch_stats, batch, config, sparse=self._plan.sparse)[0]

    def _weighted_loss(
        self, config: Config, params: Any, batch: tuple[Batch, Float[Array, "levels"]]
    ) -> Float[Array, ""]:
        return self._level_losses(config, params, batch[0], None) @ batch[1]

    def _level_losses(
        self, config: Config, params: Any, batch: Batch, probes: list[Array] | None
    ) -> Float[Array, "levels"]:
        def on_device(params: Any, parts: tuple[Batch, list[Array] | None]) -> Float[Array, "levels"]:
            def of_part(part: tuple[Batch, list[Array] | None]) -> Float[Array, "levels"]:
                estimates, _ = objective.estimate(params, self._batch_stats, part[0], config, probes=part[1])
                return objective.loss_by_level(estimates, part[0], config=config, sparse=self._plan.sparse)[0].mean(1)

            if config.train.accumulation == 1:
                return of_part(jax.tree.map(lambda array: array[0], parts))
            return jax.lax.map(jax.checkpoint(of_part), parts).mean(0)

        return jax.pmap(on_device, in_axes=(None, 0))(params, (self._in_parts(batch), probes)).mean(0)


def compared_configs(config: Config, compared: Sequence[str]) -> list[Config]:
    """Both gradients are taken at the same parameters, on the same batches."""
    first, second = variants = [with_variant(config, variant) for variant in compared]
    if first == second:
        raise InputError(f"{' and '.join(compared)} come to the same config, so there is nothing to compare.")
    for name, variant in zip(compared, variants, strict=True):
        changes = settings.differences(config, variant)
        if others := [change.key for change in changes if not change.key.startswith(("model.", "loss."))]:
            raise InputError(f"{name} changes {others[0]}, but a study compares only the model and the loss.")
        if factory.shapes(variant.model) != factory.shapes(config.model):
            raise InputError(
                f"{name} has other parameters than the config ({settings.describe(changes)}), and a study needs "
                "the same ones. Put what both variants share into --config, or train each with: iofpl ablate"
            )
    return variants


_label = jax.pmap(label_batch, in_axes=(None, None, 0, None), static_broadcasted_argnums=(0, 3))
