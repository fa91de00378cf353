"""Layered synthetic scenes with exact forward and backward flow and occlusion. Nothing is downloaded."""

from iofpl_jax.data.synthetic.scenes import SceneConfig, SyntheticScenes

__all__ = ["SceneConfig", "SyntheticScenes"]
