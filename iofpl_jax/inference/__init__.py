"""Predicting with trained weights."""

from iofpl_jax.inference.estimator import Estimator, load, save
from iofpl_jax.inference.result import Result

__all__ = ["Estimator", "Result", "load", "save"]
