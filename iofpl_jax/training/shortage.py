"""One message, with a remedy, when a device runs out of memory."""

import contextlib

import jax

from iofpl_jax.errors import when_out_of_memory
from iofpl_jax.training.config import Config


def advice_for_training(config: Config) -> contextlib.AbstractContextManager[None]:
    pairs, parts = config.train.batch_size // jax.device_count(), config.train.accumulation
    if parts < pairs:
        more = next(count for count in range(2 * parts, pairs + 1) if pairs % count == 0)
        remedy = f"Try --config.train.accumulation={more}, which keeps the batch and takes {pairs // more} at a time."
    else:
        remedy = f"Try {'a smaller data.augment.crop' if config.model.remat else '--config.model.remat=True'}."
    return _advice(f"training on {pairs // parts} of its {pairs} pairs at a time", remedy)


def advice_for_validation() -> contextlib.AbstractContextManager[None]:
    remedy = "Give JAX more of the card with XLA_PYTHON_CLIENT_MEM_FRACTION=0.95, or use smaller frames."
    return _advice("validating on whole frames", remedy)


def _advice(activity: str, remedy: str) -> contextlib.AbstractContextManager[None]:
    return when_out_of_memory(f"A device ran out of memory while {activity}. {remedy}")
