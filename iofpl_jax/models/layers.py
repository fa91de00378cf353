"""The layers that every network here is made of."""

from dataclasses import dataclass
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.models.config import ModelConfig
from iofpl_jax.ops import pointwise
from iofpl_jax.ops.convolution import convolve, doubling_layer, layer, upconvolve

Map = Float[Array, "batch height width channels"]
Flow = Float[Array, "batch height width components"]
Tree = TypeVar("Tree")
ModuleType = TypeVar("ModuleType", bound=type[nn.Module])

HD3_INIT = nn.initializers.normal(0.02)
_MOMENTUM, _EPSILON = 0.1, 1e-5  # BatchNorm's, as PyTorch counts them.


class Conv(nn.Module):
    """A convolution that pads as PyTorch does; `transposed` doubles the size instead."""

    features: int
    size: int
    stride: int = 1
    dilation: int = 1
    transposed: bool = False
    use_bias: bool = False
    kernel_init: Any = HD3_INIT
    slope: float = 1.0  # Of a closing activation, which needs the bias.
    bias_init: Any = nn.initializers.zeros

    @nn.compact
    def __call__(self, x: Map, shortcut: Map | None = None) -> Map:
        shape = (self.size, self.size, x.shape[-1], self.features)
        kernel = jnp.asarray(self.param("kernel", self.kernel_init, shape), x.dtype)
        if not self.use_bias:
            x = (
                upconvolve(x, kernel)
                if self.transposed
                else convolve(x, kernel, stride=self.stride, dilation=self.dilation)
            )
            return x if shortcut is None else shortcut + x
        bias = jnp.asarray(self.param("bias", self.bias_init, (self.features,)), x.dtype)
        if self.transposed:
            return doubling_layer(x, kernel, bias, slope=self.slope)
        return layer(x, kernel, bias, shortcut, stride=self.stride, dilation=self.dilation, slope=self.slope)


class BatchNorm(nn.Module):
    """PyTorch's, whose running variance is unbiased. Flax's is not, which shows on a coarse level's few cells."""

    train: bool
    dtype: str

    @nn.compact
    def __call__(self, x: Map) -> Map:
        channels, count = x.shape[-1], x.size // x.shape[-1]
        scale = self.param("scale", nn.initializers.ones, (channels,))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, channels, jnp.float32)
        running_variance = self.variable("batch_stats", "var", jnp.ones, channels, jnp.float32)

        x, mean, variance = (
            x.astype(jnp.promote_types(x.dtype, jnp.float32)),
            running_mean.value,
            running_variance.value,
        )
        if self.train:
            mean = x.mean((0, 1, 2))
            variance = jnp.maximum(jnp.square(x).mean((0, 1, 2)) - jnp.square(mean), 0)
            if not self.is_initializing():
                running_mean.value += _MOMENTUM * (mean - running_mean.value)
                running_variance.value += _MOMENTUM * (variance * count / max(count - 1, 1) - running_variance.value)
        return ((x - mean) * (scale * jax.lax.rsqrt(variance + _EPSILON)) + bias).astype(self.dtype)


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
            options = {"use_bias": True, "kernel_init": nn.initializers.he_normal(), **options}
        return Conv(features, size, name=name, **options)(x.astype(self.dtype), shortcut)

    def norm(self, x: Map, name: str) -> Map:
        if not self.batch_norm:
            return x
        return BatchNorm(self.train, self.dtype, name=name)(x)

    def activate(self, x: Map) -> Map:
        return pointwise.activate(x, self.slope)

    def norm_activate(self, x: Map, name: str) -> Map:
        return self.activate(self.norm(x, name))

    def unit(self, x: Map, features: int, size: int, name: str, **options: Any) -> Map:
        """Convolution, normalisation, activation."""
        if not self.batch_norm:
            return self.conv(x, features, size, name, slope=self.slope, **options)
        return self.norm_activate(self.conv(x, features, size, name, **options), f"{name}_norm")

    def recomputed(self, module: ModuleType) -> ModuleType:
        """With `remat`, the backward pass computes the module's inner values again instead of storing them."""
        return nn.remat(module) if self.remat else module

    def held(self, values: Tree) -> Tree:
        """For what a part reads, but must not train."""
        return values if self.true_gradient else jax.lax.stop_gradient(values)

    def join(self, maps: list[Map]) -> Map:
        return pointwise.join([x.astype(self.dtype) for x in maps])
