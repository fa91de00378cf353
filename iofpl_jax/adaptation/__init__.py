"""Adapting a model to footage that has no ground truth: `adapt("clip.mp4", "model.npz")`."""

from iofpl_jax.adaptation.run import adapt
from iofpl_jax.adaptation.verdict import Verdict

__all__ = ["Verdict", "adapt"]
