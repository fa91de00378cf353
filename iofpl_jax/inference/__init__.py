"""Trained weights in their stored forms, and predicting with them."""

from iofpl_jax.inference.estimator import Estimator, load
from iofpl_jax.inference.result import Result

__all__ = ["Estimator", "Result", "load"]
