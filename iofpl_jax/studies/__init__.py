"""The paper's gradient measurements as pure functions, for any JAX model, and the runs that use them."""

from iofpl_jax.studies.noise import GradientNoise, gradient_noise
from iofpl_jax.studies.opposition import opposing_gradients, partial_gradients
from iofpl_jax.studies.smoothness import Smoothness, effective_smoothness
from iofpl_jax.studies.subject import Subject
from iofpl_jax.studies.variance import gradient_variance, mean_variance

__all__ = [
    "GradientNoise",
    "Smoothness",
    "Subject",
    "effective_smoothness",
    "gradient_noise",
    "gradient_variance",
    "mean_variance",
    "opposing_gradients",
    "partial_gradients",
]
