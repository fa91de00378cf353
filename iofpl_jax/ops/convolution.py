"""The convolutions that the models use, with what follows them. Kernels are (height, width, in, out), as in Flax.

Each is jitted so that layers of the same shape are traced, and differentiated, only once.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Map, Resampled
from iofpl_jax.ops.native import convolution as kernels
from iofpl_jax.ops.native.convolution import Kernel
from iofpl_jax.ops.native.kernels import depthwise, depthwise_gradients
from iofpl_jax.ops.normalization import Normalization, normalize
from iofpl_jax.ops.pointwise import activate

Bias = Float[Array, "features"]
_LAYOUT = ("NHWC", "HWIO", "NHWC")


@accelerated(kernel=kernels.layer, gradient=kernels.layer_gradients)
@partial(jax.jit, static_argnames=("stride", "dilation", "slope"))
def layer(
    image: Map,
    kernel: Kernel,
    bias: Bias | None = None,
    shortcut: Resampled | None = None,
    stride: int = 1,
    dilation: int = 1,
    slope: float = 1.0,
) -> Resampled:
    """A convolution with equal zero padding on all sides, as in PyTorch, plus any bias and shortcut, activated."""
    padding = [(kernels.same_padding(kernel, dilation),) * 2] * 2
    total = jax.lax.conv_general_dilated(image, kernel, (stride,) * 2, padding, None, (dilation,) * 2, _LAYOUT)
    total = total if bias is None else total + bias
    return activate(total if shortcut is None else shortcut + total, slope)


def _normalized_layer_gradients(
    cotangent: Resampled,
    output: Resampled,
    image: Map,
    kernel: Kernel,
    norm: Normalization,
    shortcut: Resampled | None,
    *options: Any,
) -> list:
    """Those of the plain layer that has the normalisation folded into its kernel and bias."""
    folded, unfold = jax.vjp(lambda kernel, n: (kernel * n.factor, n.bias - n.mean * n.factor), kernel, norm)
    d_image, d_kernel, d_bias, d_shortcut = kernels.layer_gradients(
        cotangent, output, image, *folded, shortcut, *options
    )
    return [d_image, *unfold((d_kernel, d_bias)), d_shortcut]


@accelerated(kernel=kernels.normalized_layer, gradient=_normalized_layer_gradients)
def normalized_layer(
    image: Map,
    kernel: Kernel,
    norm: Normalization,
    shortcut: Resampled | None,
    stride: int,
    dilation: int,
    slope: float,
) -> Resampled:
    """`layer`, with BatchNorm's running statistics in place of the bias."""
    return normalize(layer(image, kernel, stride=stride, dilation=dilation), norm, shortcut, slope)


@accelerated(kernel=kernels.doubling_layer, gradient=kernels.doubling_gradients)
@partial(jax.jit, static_argnames="slope")
def doubling_layer(
    image: Map, kernel: Float[Array, "4 4 channels features"], bias: Bias | None = None, slope: float = 1.0
) -> Resampled:
    """PyTorch's transposed convolution of size 4, stride 2 and padding 1, plus any bias, activated."""
    total = jax.lax.conv_general_dilated(image, kernel[::-1, ::-1], (1, 1), [(2, 2)] * 2, (2, 2), None, _LAYOUT)
    return activate(total if bias is None else total + bias, slope)


@accelerated(kernel=depthwise, gradient=depthwise_gradients)
@jax.jit
def upconvolve_depthwise(image: Map, kernel: Float[Array, "4 4 channels"]) -> Resampled:
    """`doubling_layer` on each channel alone.

    Every output pixel has just four terms, and XLA fuses those far better than it runs a grouped convolution.
    """
    batch, height, width, channels = image.shape
    padded = jnp.pad(image, ((0, 0), (1, 1), (1, 1), (0, 0)))

    def phase(y: int, x: int) -> Array:
        terms = [
            padded[:, y + i : y + i + height, x + j : x + j + width] * kernel[3 - y - 2 * i, 3 - x - 2 * j]
            for i in range(2)
            for j in range(2)
        ]
        return sum(terms[1:], terms[0])

    rows = [jnp.concatenate([phase(y, 0), phase(y, 1)], axis=-1) for y in range(2)]
    return jnp.stack(rows, axis=2).reshape(batch, 2 * height, 2 * width, channels)
