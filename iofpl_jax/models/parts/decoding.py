"""How a level decodes its inputs, and what it hands to the next level's decoder."""

from collections.abc import Callable

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.models.decoders import ContextDecoder, ResidualDecoder
from iofpl_jax.models.layers import Layers
from iofpl_jax.ops.arrays import Map

Decode = Callable[[list[Map]], tuple[Map, Map]]
"""Gives the decoder's features, raw and activated."""
HandOver = Callable[[Map], Map | None]


def residual(config: ModelConfig, layers: Layers, inputs: list[Map]) -> tuple[Map, Map]:
    aggregate = config.decoder == "hda"
    decoder = ResidualDecoder(layers, config.decoder_width, config.decoder_blocks, aggregate, name="decoder")
    hidden = decoder(layers.join(inputs))
    return hidden, layers.norm_activate(hidden, "logits_input_norm")


def context(config: ModelConfig, layers: Layers, inputs: list[Map]) -> tuple[Map, Map]:
    hidden = ContextDecoder(layers, config.decoder_width, name="decoder")(layers.join(inputs))
    return hidden, hidden


def hand_over(config: ModelConfig, layers: Layers, hidden: Map) -> Map:
    """The decoder's features at twice the size."""
    hidden = layers.norm_activate(hidden, "handover_input_norm")
    return layers.unit(hidden, config.handover_channels, 4, "handover", transposed=True)
