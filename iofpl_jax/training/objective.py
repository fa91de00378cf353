"""The training loss of one batch, as a pure function of the parameters."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from iofpl_jax import losses, models
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.ops.estimate import Estimate
from iofpl_jax.ops.resizing import resize_flow
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed

Metrics = dict[str, Float[Array, ""]]


def estimate(
    params: Any, batch_stats: Any, batch: Batch, config: Config, probes: list[Array] | None = None
) -> tuple[list[Estimate], Any]:
    """Each level's estimate in training mode, and the new statistics."""
    frozen_encoder = config.optimizer.encoder_rate == 0
    if frozen_encoder:  # This spares its backward pass.
        params = {**params, "encoder": jax.lax.stop_gradient(params["encoder"])}
    estimates, updated = models.build(config.model).apply(
        {"params": params, "batch_stats": batch_stats},
        batch.frame1 / 255,
        batch.frame2 / 255,
        train=not config.train.freeze_statistics,
        backward=batch.backward is not None,
        probes=probes,
        frozen_encoder=frozen_encoder,
        previous=None if batch.previous is None else batch.previous / 255,
        mutable=["batch_stats"],
    )
    return estimates, updated.get("batch_stats", {})


def training_loss(
    params: Any, batch_stats: Any, batch: Batch, config: ConfigDict | Config, *, sparse: bool = False
) -> tuple[Float[Array, ""], tuple[Any, Metrics]]:
    """What `train_step` differentiates, with `has_aux`: the levels' losses, summed, and averaged over the pairs.

    Args:
        params, batch_stats: the two collections of the model's variables.
        batch: of shape (pairs, ...), as from `batches`.
        config: as from `load_config`.
        sparse: whether the ground truth has holes, as KITTI's has.

    Returns:
        The loss, and a pair: the new `batch_stats`, and scalars to log.

    >>> from iofpl_jax.training import batches, initial_state, load_config
    >>> config = load_config("hd3_study")
    >>> state, batch = initial_state(config), next(batches(config))
    >>> gradient = jax.grad(lambda params: training_loss(params, state.batch_stats, batch, config)[0])
    >>> jax.jit(gradient)(state.params).keys() == state.params.keys()
    True
    """
    config = typed(config)
    estimates, batch_stats = estimate(params, batch_stats, batch, config)
    levels, metrics = loss_by_level(estimates, batch, config=config, sparse=sparse)
    loss = levels.sum(0).mean()
    metrics |= {f"loss/level{index}": level.mean() for index, level in enumerate(levels)}
    return loss, (batch_stats, {"loss": loss, "epe": _error(estimates[-1], batch, config.model), **metrics})


def loss_by_level(
    estimates: list[Estimate], batch: Batch, *, config: Config, sparse: bool
) -> tuple[Float[Array, "levels batch"], Metrics]:
    """(1 − w) × supervised + w × distilled (equation 7), and those two terms as metrics."""
    model, pairs = config.model, len(batch.frame1)
    against = partial(losses.per_level, model, estimates)
    truth, valid = jnp.asarray(batch.flow)[..., : model.components], jnp.asarray(batch.valid)

    def supervised(truth: Array, valid: Array) -> Float[Array, "levels rows"]:
        if batch.sparse is None:
            return against(truth, valid, config.loss, sparse=sparse)
        as_sparse, as_dense = (against(truth, valid, config.loss, sparse=each) for each in (True, False))
        return jnp.where(jnp.tile(batch.sparse, len(truth) // pairs), as_sparse, as_dense)

    if model.bidirectional and batch.backward is not None:
        assert batch.backward_valid is not None
        truths, valids = (jnp.concatenate([truth, batch.backward]), jnp.concatenate([valid, batch.backward_valid]))
        levels = supervised(truths, valids)
        # Each pair counts once, whether it has ground truth in one direction or in both.
        levels = (levels[:, :pairs] + levels[:, pairs:]) / (1 + batch.backward_valid.any((1, 2)))
    else:
        levels = supervised(truth, valid)

    metrics = {}
    if batch.pseudo_flow is not None:
        unpooled = dataclasses.replace(config.loss, max_pooling=False)
        pseudo_flow, pseudo_valid = jnp.asarray(batch.pseudo_flow), jnp.asarray(batch.pseudo_valid)
        distilled = against(pseudo_flow, pseudo_valid, unpooled, sparse=True, per_valid_pixel=True)
        metrics = {"loss/supervised": levels.sum(0).mean(), "loss/distilled": distilled.sum(0).mean()}
        metrics["kept/all"] = pseudo_valid.mean()
        levels = (1 - config.distill.weight) * levels + config.distill.weight * distilled
    return levels, metrics


def _error(finest: Estimate, batch: Batch, model: models.ModelConfig) -> Float[Array, ""]:
    """The forward flow's mean end-point error, in the frames' pixels."""
    truth, valid = jnp.asarray(batch.flow)[..., : model.components], jnp.asarray(batch.valid)
    size = (truth.shape[1], truth.shape[2])
    flow = resize_flow(finest.finest_flow[: truth.shape[0]], size, align_corners=model.align_corners)
    return jnp.where(valid, losses.endpoint_error(flow, truth), 0).sum() / jnp.maximum(valid.sum(), 1)
