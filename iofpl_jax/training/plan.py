"""Everything that follows from a config before any weights exist: the data, the length, the optimiser."""

import hashlib
import itertools
import logging
import math
import os
from dataclasses import dataclass

import optax

from iofpl_jax.data import Dataset
from iofpl_jax.data.agreement import check_list
from iofpl_jax.data.pipeline import Extras
from iofpl_jax.data.pseudo_labels import PseudoLabels
from iofpl_jax.inference.views import warn_if_out_of_reach
from iofpl_jax.io.files import local_path
from iofpl_jax.training import devices, optimizers
from iofpl_jax.training.config import Config

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    training_data: list[Dataset]
    validation_data: list[Dataset]
    monitored_data: dict[str, Dataset]
    extras: Extras
    sparse: bool
    total_steps: int
    schedule: optax.Schedule
    optimizer: optax.GradientTransformation

    @property
    def held_back(self) -> str:
        """A digest of the validation pairs' names, below the folder that they share. Empty if they have none."""
        names = sorted(name for dataset in self.validation_data for name in dataset.pair_names)
        shared = os.path.commonprefix(names).rfind("/") + 1  # noqa: RUF071
        return hashlib.sha256(repr([name[shared:] for name in names]).encode()).hexdigest() if names else ""


def make_plan(config: Config, *, on_devices: bool = True, check_truth: bool = True) -> Plan:
    """Mistakes in the batch size or the data show here, before anything is compiled."""
    if on_devices:
        devices.check_batch_size(config.train)
    datasets = config.data.open_training(config.model.task)
    labels = PseudoLabels(local_path(config.distill.labels)) if config.distill.labels else None
    samples = [dataset[0] for dataset in datasets]
    for dataset, sample in zip(datasets, samples, strict=True):
        warn_if_out_of_reach(config.model, sample.flow)
        if labels:
            labels.check(dataset)
            labels.read(dataset.name, sample)

    validation_data = config.data.open_validation(config.model.task)
    monitored_data = config.data.open_monitored(config.model.task)
    for dataset in (*datasets, *validation_data, *monitored_data.values()) if check_truth else ():
        check_list(dataset)
    for trained, validated in itertools.product(datasets, validation_data):
        if trained.name == validated.name and (shared := trained.pair_names & validated.pair_names):
            _log.warning(
                "%d validation pairs of %s are trained on too, so their score flatters.", len(shared), trained.name
            )

    steps_per_epoch = sum(map(len, datasets)) / config.train.batch_size
    total_steps = config.train.steps or math.ceil(config.train.epochs * steps_per_epoch)
    if config.train.steps and config.optimizer.scale_milestones:
        steps_per_epoch = total_steps / config.train.epochs
    schedule = optimizers.learning_rate_schedule(config.optimizer, total_steps, steps_per_epoch)
    backward = config.model.bidirectional and any(dataset.has_backward for dataset in datasets)
    previous = config.model.takes_previous and any(sample.previous is not None for sample in samples)
    is_mixed = any(each.sparse for each in datasets) and any(
        not each.sparse or each.name == "list" for each in datasets
    )
    return Plan(
        training_data=datasets,
        validation_data=validation_data,
        monitored_data=monitored_data,
        extras=Extras(backward, config.distill.has_teacher, labels, previous, is_mixed),
        sparse=any(dataset.sparse for dataset in datasets),
        total_steps=total_steps,
        schedule=schedule,
        optimizer=optimizers.optimizer(config.optimizer, schedule),
    )
