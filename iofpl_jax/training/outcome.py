"""The closing word of a run that started from weights: whether it improved on them."""

import logging
import math
from pathlib import Path

from iofpl_jax.training.logs import read_metrics

_log = logging.getLogger(__name__)

_MARGIN = 0.005  # A smaller share of change counts as none.


def report_change(workdir: Path) -> None:
    """Says nothing unless step 0 was scored."""
    try:
        records = read_metrics(workdir)
    except OSError:  # The run has warned of that, and went on without its log.
        return
    errors = {int(record["step"]): record["validation/epe"] for record in records if "validation/epe" in record}
    if 0 not in errors:
        return
    start, end = errors[0], errors.get(int(records[-1]["step"]), math.inf)
    change = f"validation EPE went from {start:.3f} at step 0 to {end:.3f}"
    if end < (1 - _MARGIN) * start:
        _log.info("The model got better: %s.", change)
    elif end <= (1 + _MARGIN) * start:
        _log.info("The model got no better and no worse: %s.", change)
    else:
        best = min(errors, key=errors.__getitem__)
        advice = f"{workdir / 'best'} holds step {best}, with {errors[best]:.3f}"
        _log.warning("The model got WORSE: %s. %s. Try a lower optimizer.learning_rate.", change, advice)
