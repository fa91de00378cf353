"""A short run of the whole trainer, from the loader to a checkpoint, which must learn to match."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import jax

from iofpl_jax import training
from iofpl_jax.training.logs import read_metrics

STEPS = 400
_MOST_ERROR = 0.6  # Of zero flow's.


def check(steps: int = STEPS) -> dict[str, Any]:
    keys = {f"train.{key}": steps for key in ("steps", "log_every", "validate_every", "checkpoint_every")}
    keys |= {"train.batch_size": 8 * jax.device_count(), "data.threads": jax.local_device_count()}
    logger = logging.getLogger("iofpl_jax")
    level = logger.level
    logger.setLevel(logging.WARNING)  # The trainer would point to files that are about to go.
    try:
        with tempfile.TemporaryDirectory() as workdir:
            training.train_and_evaluate(training.load_config("hd3_study", keys), workdir)
            last = read_metrics(Path(workdir))[-1]
    finally:
        logger.setLevel(level)

    error, zero_flow = last.get("validation/epe"), last["validation/zero_flow_epe"]
    found = "not finite" if error is None else f"{error:.2f} px"
    return {
        "passed": error is not None and error < _MOST_ERROR * zero_flow,
        "summary": f"After {steps} steps, a tiny IOFPL's error is {found}. "
        f"Zero flow has {zero_flow:.2f}, and {_MOST_ERROR * zero_flow:.2f} passes.",
        "steps": steps,
        "epe": error,
        "zero_flow_epe": zero_flow,
    }
