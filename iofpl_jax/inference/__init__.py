"""Predicting with trained weights."""

import sys

from iofpl_jax.inference.estimator import Estimator, load, save
from iofpl_jax.inference.result import Result
from iofpl_jax.weights import exported, hd3_import, stored, torch_files

__all__ = ["Estimator", "Result", "load", "save"]

# Programs written against 0.1.0 may import these from here.
_MOVED = {"weights": exported, "hd3_import": hd3_import, "stored": stored, "torch_files": torch_files}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
