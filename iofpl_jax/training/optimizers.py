"""Learning-rate schedules and optimisers."""

import collections
from typing import Any

import jax.numpy as jnp
import optax

from iofpl_jax import own
from iofpl_jax.training.config import OptimizerConfig
from iofpl_jax.training.muon import muon
from iofpl_jax.training.soap import soap


def learning_rate_schedule(config: OptimizerConfig, total_steps: int, steps_per_epoch: float) -> optax.Schedule:
    if config.schedule == "linear":
        decay = optax.linear_schedule(config.learning_rate, 0.0, total_steps)
    elif config.schedule == "cosine":
        decay = optax.cosine_decay_schedule(config.learning_rate, total_steps)
    elif config.schedule == "one_cycle":
        decay = optax.cosine_onecycle_schedule(max(total_steps, 4), config.learning_rate)  # Fewer give NaN.
    elif config.schedule == "constant":
        decay = optax.constant_schedule(config.learning_rate)
    else:
        halvings = collections.Counter(round(epoch * steps_per_epoch) for epoch in config.milestones)
        scales = {step: 0.5**count for step, count in halvings.items() if step < 2**31}
        decay = optax.piecewise_constant_schedule(config.learning_rate, scales)
    return lambda step: decay(step) * jnp.minimum(1, (step + 1) / (config.warmup_steps + 1))


def optimizer(config: OptimizerConfig, schedule: optax.Schedule) -> optax.GradientTransformation:
    if found := own.find("optimizer.name", config.name):
        update = found.part(schedule, config.weight_decay)
    elif config.name == "adam":
        update = optax.chain(optax.add_decayed_weights(config.weight_decay), optax.adam(schedule))
    elif config.name == "adamw":
        update = optax.adamw(schedule, weight_decay=config.weight_decay)
    elif config.name in ("soap", "factored_soap"):
        update = soap(schedule, config.weight_decay, factored=config.name != "soap")
    else:
        update = muon(schedule, config.weight_decay)
    # Neither end of the chain has any state, so a run can resume with other settings for them.
    clip = optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity()
    if config.encoder_rate == 1:
        return optax.chain(clip, update)
    return optax.chain(clip, update, optax.masked(optax.scale(config.encoder_rate), _is_encoder))


def _is_encoder(params: dict[str, Any]) -> dict[str, bool]:
    return {name: name == "encoder" for name in params}


def descend(optimizer: optax.GradientTransformation, params: Any, state: Any, gradient: Any, finite: Any) -> tuple:
    """The next parameters and optimiser state. Unless all is `finite`, nothing changes."""
    updates, new_state = optimizer.update(gradient, state, params)
    return optax.tree.where(finite, (optax.apply_updates(params, updates), new_state), (params, state))
