"""Official metrics, scoring a dataset, and submissions."""

from iofpl_jax.evaluation.scoring import evaluate

__all__ = ["evaluate"]
