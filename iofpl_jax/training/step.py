"""One training step, for one device or many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from ml_collections import ConfigDict

from iofpl_jax.data.pipeline import Batch
from iofpl_jax.errors import InputError
from iofpl_jax.ops.arrays import widened
from iofpl_jax.ops.pointwise import with_huge_pages
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.devices import DEVICE_AXIS
from iofpl_jax.training.objective import Metrics, training_loss
from iofpl_jax.training.optimizers import descend
from iofpl_jax.training.state import TrainState
from iofpl_jax.training.teacher import label_batch

_SCRATCH_PER_VALUE = 1000  # Bytes for each value of `frame1`: a little more than the small models need.


def parallel_step(config: Config, *, sparse: bool) -> Callable[[TrainState, Batch], tuple[TrainState, Metrics]]:
    """The step for batches of shape (local devices, pairs per device, ...). It consumes the old state."""
    step = partial(train_step, config=config, sparse=sparse, axis_name=DEVICE_AXIS)
    return jax.pmap(step, axis_name=DEVICE_AXIS, in_axes=(None, 0), out_axes=None, donate_argnums=0)


def train_step(
    state: TrainState, batch: Batch, config: ConfigDict | Config, *, sparse: bool = False, axis_name: str | None = None
) -> tuple[TrainState, Metrics]:
    """One step of training, as a pure function. To `jit` it, bind the config with `functools.partial`.

    A step whose loss or gradient is not finite changes nothing but the counters.

    Args:
        state: as from `initial_state`.
        batch: of shape (pairs, ...), as from `batches`.
        config: as from `load_config`.
        sparse: whether the ground truth has holes, as KITTI's has.
        axis_name: under `pmap` or `shard_map`, the axis over which gradients, statistics and metrics are averaged.

    Returns:
        The next state, and scalars to log: `loss`, `epe`, `gradient_norm` and each level's loss.

    >>> from iofpl_jax.training import batches, initial_state, load_config
    >>> config = load_config("hd3_study")
    >>> step = jax.jit(lambda state, batch: train_step(state, batch, config))
    >>> state, metrics = step(initial_state(config), next(batches(config)))
    >>> state.step.item(), metrics["loss"].shape
    (1, ())
    """
    config = typed(config)
    if batch.frame1.shape[0] % config.train.accumulation:
        raise InputError(
            f"A batch of {len(batch.frame1)} cannot be cut into train.accumulation={config.train.accumulation} parts."
        )
    scratch_bytes = _SCRATCH_PER_VALUE * batch.frame1.size // config.train.accumulation
    frame1: Any = with_huge_pages(widened(jnp.asarray(batch.frame1)), scratch_bytes)
    batch = batch._replace(frame1=frame1)
    found = _accumulate(state, batch, config, sparse)
    # Each device normalises by its own batch. Averaging the running statistics keeps them the same on all.
    gradients, batch_stats, metrics = (
        jax.lax.pmean(found, axis_name) if axis_name and jax.lax.axis_size(axis_name) > 1 else found
    )
    metrics["gradient_norm"] = optax.tree.norm(gradients)

    finite = jnp.isfinite(metrics["loss"] + metrics["gradient_norm"] + optax.tree.norm(batch_stats))
    params, opt_state = descend(state.tx, state.params, state.opt_state, gradients, finite)
    return state.replace(
        step=state.step + 1,
        params=params,
        opt_state=opt_state,
        batch_stats=optax.tree.where(finite, batch_stats, state.batch_stats),
        skipped=state.skipped + ~finite,
        skipped_in_a_row=jnp.where(finite, 0, state.skipped_in_a_row + 1),
    ), metrics


def _accumulate(state: TrainState, batch: Batch, config: Config, sparse: bool) -> tuple[Any, Any, Metrics]:
    """The mean gradient and metrics over `train.accumulation` parts of this device's batch, taken in turn."""

    def evaluate(batch_stats: Any, part: Batch) -> tuple[Any, Any, Metrics]:
        kept: Metrics = {}
        if state.teacher_config and state.teacher:
            part, kept = label_batch(state.teacher_config, state.teacher, part, config.distill.filters)
        loss = partial(training_loss, config=config, sparse=sparse)
        gradients, (batch_stats, metrics) = jax.grad(loss, has_aux=True)(state.params, batch_stats, part)
        if limit := config.optimizer.clip_part_norm:
            gradients, _ = optax.clip_by_global_norm(limit).update(gradients, optax.EmptyState())
        return gradients, batch_stats, metrics | kept

    count = config.train.accumulation
    if count == 1:
        return evaluate(state.batch_stats, batch)

    def add_part(carry: tuple[Any, Any], part: Batch) -> tuple[tuple[Any, Any], Metrics]:
        gradients, batch_stats, metrics = evaluate(carry[1], part)
        return (optax.tree.add_scale(carry[0], 1 / count, gradients), batch_stats), metrics

    parts = jax.tree.map(lambda array: array.reshape(count, -1, *array.shape[1:]), batch)
    start = (optax.tree.zeros_like(state.params), state.batch_stats)
    (gradients, batch_stats), metrics = jax.lax.scan(add_part, start, parts)
    return gradients, batch_stats, jax.tree.map(jnp.mean, metrics)
