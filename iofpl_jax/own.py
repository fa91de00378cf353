"""Your own level, encoder, matching cost, loss or optimiser, under a name that config keys can give.

Register it at the top level of your config file. Stored weights hold the name alone and never run code, so loading them
needs that file again: `iofpl_jax.load(path, parts=FILE)`, or `--parts FILE`. A name means its latest definition.
"""

import itertools
import sys
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from iofpl_jax.errors import InputError, unknown

__all__ = ["cost", "encoder", "level", "loss", "optimizer"]

Part = TypeVar("Part", bound=Callable[..., Any])

ENCODER_WIDTHS = {  # Of the built-in ones, at strides 2, 4, 8, ...
    "dla": (32, 64, 128, 256, 512, 512),
    "vgg": (16, 32, 64, 96, 128, 196),
    "shared": (16, 32),
    "resnet18": (64, 64, 128, 256, 256, 256),
    "resnet34": (64, 64, 128, 256, 256, 256),
    "resnet50": (64, 256, 512, 1024, 1024, 1024),
}
BUILT_IN: dict[str, Collection[str]] = {
    "model.encoder": ENCODER_WIDTHS,
    "model.level": ("",),
    "model.cost": ("",),
    "loss.name": ("",),
    "optimizer.name": ("adam", "adamw", "muon", "soap", "factored_soap"),
}


class MissingPartError(InputError):
    """A name that is neither built in nor registered."""


class Registered(NamedTuple):
    part: Callable[..., Any]
    number: int  # Tells a name's definitions apart, for whatever keeps compiled programs.


_registered: dict[tuple[str, str], Registered] = {}
_numbers = itertools.count(1)


def level(name: str) -> Callable[[Part], Part]:
    """Registers a subclass of `models.Level` for `model.level=name`. It serves at every level of the pyramid.

    Replace any of its steps. Those that you leave stay as the model has them, also in PWC-Net and the small models.

    >>> from iofpl_jax import models, ops
    >>> @level("with_difference")
    ... class WithDifference(models.Level):
    ...     def decoder_inputs(self, inputs, costs):
    ...         difference = inputs.first - ops.warp(inputs.second, inputs.incoming)
    ...         return [difference, *super().decoder_inputs(inputs, costs)]
    """
    return _registering("model.level", name)


def encoder(name: str) -> Callable[[Part], Part]:
    """Registers a Flax module for `model.encoder=name`. Give its fields defaults.

    It is called as `encoder(frames, train)`, with frames (B, H, W, 3) that are standardised as for ImageNet. It
    returns a list of `model.levels` maps (B, h, w, C), coarsest first. The last is at `model.finest_stride`, and each
    is twice as fine as the one before. Running statistics belong in the collection `batch_stats`.

    >>> import flax.linen as nn
    >>> @encoder("patches")
    ... class Patches(nn.Module):
    ...     @nn.compact
    ...     def __call__(self, frames, train):
    ...         return [nn.Conv(16, (stride, stride), stride)(frames) for stride in (8, 4)]
    """
    return _registering("model.encoder", name)


def cost(name: str) -> Callable[[Part], Part]:
    """Registers a function for `model.cost=name`, in place of the cost volume.

    It is called as `cost(first, second, flow, radius)`, with features (B, h, w, C) and the incoming flow (B, h, w, 2).
    It returns costs (B, h, w, offsets) in the order of `ops.cost_volume`, and may create Flax layers. With
    `model.cost_shortcut`, `model.sad` must say whether the best match has the lowest cost.

    >>> from iofpl_jax import ops
    >>> @cost("squared")
    ... def squared(first, second, flow, radius):
    ...     return ops.cost_volume(first, second, flow, radius) ** 2
    """
    return _registering("model.cost", name)


def loss(name: str) -> Callable[[Part], Part]:
    """Registers a function for `loss.name=name`, in place of each level's density loss or end-point error.

    It is called as `loss(estimate, truth)`, with the level's `models.Estimate` and the truth (B, h, w, 2) on its grid
    and in its pixels. It returns each pixel's loss (B, h, w). Masking, max-pooling and the levels' weights follow.

    >>> @loss("l1")
    ... def l1(estimate, truth):
    ...     return abs(estimate.flow - truth).sum(-1)
    """
    return _registering("loss.name", name)


def optimizer(name: str) -> Callable[[Part], Part]:
    """Registers a function for `optimizer.name=name`.

    It is called as `optimizer(schedule, weight_decay)`, and returns an Optax transformation. Clipping comes before it,
    and `optimizer.encoder_rate` after it.

    >>> import optax
    >>> @optimizer("lion")
    ... def lion(schedule, weight_decay):
    ...     return optax.lion(schedule, weight_decay=weight_decay)
    """
    return _registering("optimizer.name", name)


def _registering(key: str, name: str) -> Callable[[Part], Part]:
    if not isinstance(name, str) or name in BUILT_IN[key]:
        raise InputError(f'A part for {key} needs a name of its own, such as "mine", but got {name!r}.')

    def register(part: Part) -> Part:
        if (key, name) in _registered and "jax" in sys.modules:
            sys.modules["jax"].clear_caches()  # They know a config by its names.
        _registered[key, name] = Registered(part, next(_numbers))
        return part

    return register


def find(key: str, name: str) -> Registered | None:
    """None for a built-in name."""
    if name in BUILT_IN[key] or (key, name) in _registered:
        return _registered.get((key, name))
    choices = [*map(repr, BUILT_IN[key])] if "" in BUILT_IN[key] else [*BUILT_IN[key]]
    choices += [known for kind, known in _registered if kind == key]
    raise MissingPartError(
        f"{unknown(f'value for {key}:', name, choices)} If it is someone's own part, name the file that registers it: "
        "--parts FILE, or iofpl_jax.load(path, parts=FILE) in Python."
    )
