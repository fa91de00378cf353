"""A small flow model as the start of a stereo model: it keeps what it knows of horizontal motion."""

import dataclasses

import numpy as np

from iofpl_jax.models import ModelConfig, factory
from iofpl_jax.models.config import NO_CUES
from iofpl_jax.weights.exported import Weights, flat, nested

_FIRST_LAYERS = ("level/decoder/block1/conv1/kernel", "level/decoder/block1/shortcut/kernel")


def can_become_stereo(config: ModelConfig) -> bool:
    return config.components == 2 and config.shared_levels and not config.patch_search


def as_stereo(source: Weights) -> Weights:
    """Without the cues, the vertical component, and all of the search window but its middle row."""
    old = source.config
    config = dataclasses.replace(
        old,
        task="stereo",
        signed_disparity=False,
        bidirectional=False,
        cues=NO_CUES,
        handover_width=old.handover_channels,
        fusion_width=0,
        polish_width=0,
        still_width=0,
    )
    row = old.radius * config.offsets + np.arange(config.offsets)
    arrays, wanted = {}, flat(factory.shapes(config))
    for name, array in flat(source.variables).items():
        if name not in wanted:
            continue
        if name.endswith(_FIRST_LAYERS):  # They read the costs, features, u, v and the cues.
            array = array[:, :, np.r_[row, old.offsets : array.shape[2] - len(old.cues.channels) - 1]]
        elif "/level/logits/" in name:
            array = array[..., row]
        elif name.endswith("refiner/inputs/kernel"):  # It reads features, u, v and the alignment cues.
            array = np.delete(array, -(10 + old.finest_stride**2) - 1, axis=2)
        elif "/refiner/correction/" in name:
            array = array[..., :1]
        assert array.shape == wanted[name].shape, name
        arrays[name] = array
    return Weights(config, nested(arrays))
