"""The layers that every network here is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax.models import initializers
from iofpl_jax.models.config import ModelConfig
from iofpl_jax.ops import pointwise
from iofpl_jax.ops.arrays import Map, widened
from iofpl_jax.ops.convolution import doubling_layer, layer, normalized_layer
from iofpl_jax.ops.normalization import Normalization, batch_normalize, normalize

Tree = TypeVar("Tree")
ModuleType = TypeVar("ModuleType", bound=type[nn.Module])

_ZEROS = initializers.constant(0)
HD3_INIT = initializers.normal(0.02)
_MOMENTUM = 0.1  # BatchNorm's, as PyTorch counts it.


def _param(module: nn.Module, name: str, initializer: initializers.Initializer, shape: tuple[int, ...]) -> Any:
    """To check a shape, `module.param` traces the initialiser, which takes a third of a network's tracing."""
    stored: Any = module.get_variable("params", name)
    return stored if getattr(stored, "shape", None) == shape else module.param(name, initializer, shape)


class Conv(nn.Module):
    """A convolution that pads as PyTorch does; `transposed` doubles the size instead."""

    features: int
    size: int
    stride: int = 1
    dilation: int = 1
    transposed: bool = False
    use_bias: bool = False
    kernel_init: Any = HD3_INIT
    slope: float = 1.0  # Of a closing activation.
    bias_init: Any = _ZEROS

    @nn.compact
    def __call__(self, x: Map, shortcut: Map | None = None, norm: Normalization | None = None) -> Map:
        shape = (self.size, self.size, x.shape[-1], self.features)
        kernel = jnp.asarray(_param(self, "kernel", self.kernel_init, shape), x.dtype)
        if norm:
            return normalized_layer(x, kernel, norm, shortcut, self.stride, self.dilation, self.slope)
        bias = jnp.asarray(_param(self, "bias", self.bias_init, shape[-1:]), x.dtype) if self.use_bias else None
        if self.transposed:
            return doubling_layer(x, kernel, bias, self.slope)
        return layer(x, kernel, bias, shortcut, self.stride, self.dilation, self.slope)


class BatchNorm(nn.Module):
    """PyTorch's, whose running variance is unbiased. Flax's is not, which shows on a coarse level's few cells."""

    channels: int
    train: bool

    def setup(self) -> None:
        self.scale = self.param("scale", initializers.constant(1), (self.channels,))
        self.bias = self.param("bias", _ZEROS, (self.channels,))
        self.mean = self.variable("batch_stats", "mean", jax.device_put, np.zeros(self.channels, np.float32))
        self.variance = self.variable("batch_stats", "var", jax.device_put, np.ones(self.channels, np.float32))

    def running(self) -> Normalization:
        return Normalization(self.scale, self.bias, self.mean.value, self.variance.value)

    def __call__(self, x: Map, shortcut: Map | None = None, slope: float = 1.0) -> Map:
        """Normalises, adds any shortcut, and activates."""
        if not self.train:
            return normalize(x, self.running(), shortcut, slope)
        output, mean, variance = batch_normalize(x, self.scale, self.bias, shortcut, slope)
        if not self.is_initializing():
            count = x.size // self.channels
            self.mean.value += _MOMENTUM * (mean - self.mean.value)
            self.variance.value += _MOMENTUM * (variance * count / max(count - 1, 1) - self.variance.value)
        return output


@dataclass(frozen=True)
class Layers:
    """One network's choice of normalisation, activation and precision. Call its methods inside a module."""

    train: bool
    batch_norm: bool
    slope: float
    dtype: str
    remat: bool
    true_gradient: bool = False

    @classmethod
    def of(cls, config: ModelConfig, train: bool, true_gradient: bool = False) -> "Layers":
        if config.family == "pwc":
            return cls(train, batch_norm=False, slope=0.1, dtype=config.dtype, remat=config.remat)
        return cls(train, config.batch_norm, 0.01 if config.leaky else 0.0, config.dtype, config.remat, true_gradient)

    def conv(self, x: Map, features: int, size: int, name: str, shortcut: Map | None = None, **options: Any) -> Map:
        if not self.batch_norm:  # Nothing else then supplies an offset or sets the scale.
            options = {"use_bias": True, "kernel_init": initializers.he_normal, **options}
        return Conv(features, size, name=name, **options)(x.astype(self.dtype), shortcut)

    def norm(self, x: Map, name: str, slope: float = 1.0) -> Map:
        if not self.batch_norm:
            return pointwise.activate(x, slope)
        return BatchNorm(x.shape[-1], self.train, name=name)(x, None, slope).astype(self.dtype)

    def activate(self, x: Map) -> Map:
        return pointwise.activate(x, self.slope)

    def norm_activate(self, x: Map, name: str) -> Map:
        return self.norm(x, name, self.slope)

    def unit(
        self,
        x: Map,
        features: int,
        size: int,
        name: str,
        shortcut: Map | None = None,
        linear: bool = False,
        **options: Any,
    ) -> Map:
        """Convolution, normalisation, any shortcut, and unless it is `linear`, activation."""
        slope = 1.0 if linear else self.slope
        if not self.batch_norm:
            return self.conv(x, features, size, name, shortcut, slope=slope, **options)
        norm = BatchNorm(features, self.train, name=f"{name}_norm")
        if self.train or options.get("transposed"):
            return norm(self.conv(x, features, size, name, **options), shortcut, slope)
        return Conv(features, size, name=name, slope=slope, **options)(x.astype(self.dtype), shortcut, norm.running())

    def head(self, x: Map, size: int, name: str, bias: np.ndarray, deviation: float = 0.02) -> Map:
        """Outputs in full precision, which start near `bias`."""
        kernel, start = initializers.normal(deviation), initializers.constant(bias)
        return widened(self.conv(x, len(bias), size, name, use_bias=True, kernel_init=kernel, bias_init=start))

    def recomputed(self, module: ModuleType) -> ModuleType:
        """With `remat`, the backward pass computes the module's inner values again instead of storing them."""
        return nn.remat(module) if self.remat else module

    def recomputing(self, part: Callable[[Map], Map], module: nn.Module) -> Callable[[Map], Map]:
        """The same for a part of `module` whose variables are the module's own."""
        return partial(nn.remat(lambda _, x: part(x)), module) if self.remat else part

    def detached(self, values: Tree) -> Tree:
        """For what a part reads, but must not train."""
        return values if self.true_gradient else jax.lax.stop_gradient(values)

    def join(self, maps: list[Map]) -> Map:
        return pointwise.join([x.astype(self.dtype) for x in maps])
