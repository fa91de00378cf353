"""The JAX side of convolution.cc, which has one convolution and its kernel gradient.

XLA's own CPU convolutions reach a fraction of the machine's peak on narrow layers and on kernel gradients.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.arrays import Map, Resampled, depth_to_space
from iofpl_jax.ops.native import call, kernels

Kernel = Float[Array, "size size channels features"]


def layer(
    image: Map, kernel: Kernel, bias: Array | None, shortcut: Array | None, stride: int, dilation: int, slope: float
) -> Resampled:
    terms = () if bias is None else (bias,)
    return _convolve(image, kernel, same_padding(kernel, dilation), stride, dilation, terms, shortcut, slope)


def normalized_layer(
    image: Map, kernel: Kernel, norm: tuple, shortcut: Array | None, stride: int, dilation: int, slope: float
) -> Resampled:
    return _convolve(image, kernel, same_padding(kernel, dilation), stride, dilation, norm, shortcut, slope)


def layer_gradients(
    cotangent: Resampled,
    output: Resampled,
    image: Map,
    kernel: Kernel,
    bias: Array | None,
    shortcut: Array | None,
    stride: int,
    dilation: int,
    slope: float,
) -> list[Array | None]:
    passed, d_bias = kernels.bias_and_activation_gradients(cotangent, output, slope)
    passed = cotangent if slope == 1 else passed
    gradients = _gradients(passed, image, kernel, same_padding(kernel, dilation), stride, dilation)
    return [*gradients, None if bias is None else d_bias, None if shortcut is None else passed]


def doubling_layer(image: Map, kernel: Kernel, bias: Array | None, slope: float) -> Resampled:
    """One convolution gives the four pixels of each cell."""
    terms = () if bias is None else (jnp.tile(bias, 4),)
    cells = _convolve(image, _phases(kernel, 2), 1, terms=terms, slope=slope)
    return call("interleave", [(len(image), 2 * image.shape[1], 2 * image.shape[2], kernel.shape[3])], cells)[0]


def doubling_gradients(
    cotangent: Resampled, output: Resampled, image: Map, kernel: Kernel, bias: Array | None, slope: float
) -> list[Array | None]:
    """The layer is the transpose of a convolution with a stride of two."""
    passed, d_bias = kernels.bias_and_activation_gradients(cotangent, output, slope)
    passed, strided = cotangent if slope == 1 else passed, kernel.swapaxes(2, 3)
    (d_strided,) = call("kernel_gradient", [strided.shape], passed, image, stride=2, dilation=1, padding=1)
    return [_convolve(passed, strided, 1, 2), d_strided.swapaxes(2, 3), None if bias is None else d_bias]


def same_padding(kernel: Kernel, dilation: int) -> int:
    return dilation * (len(kernel) - 1) // 2


def _convolve(
    image: Map,
    kernel: Kernel,
    padding: int,
    stride: int = 1,
    dilation: int = 1,
    terms: tuple = (),
    shortcut: Array | None = None,
    slope: float = 1.0,
) -> Resampled:
    reach = dilation * (len(kernel) - 1) + 1
    size = ((side + 2 * padding - reach) // stride + 1 for side in image.shape[1:3])
    inputs = [image, kernel, *terms, *([] if shortcut is None else [shortcut])]
    options = {"stride": stride, "dilation": dilation, "padding": padding, "terms": len(terms), "slope": float(slope)}
    return call("convolve", [(len(image), *size, kernel.shape[3])], *inputs, **options)[0]


def _gradients(cotangent: Resampled, image: Map, kernel: Kernel, padding: int, stride: int, dilation: int) -> list:
    if stride == 1:
        (flipped,) = call("flip", [(*kernel.shape[:2], kernel.shape[3], kernel.shape[2])], kernel)
        d_image = _convolve(cotangent, flipped, dilation * (len(kernel) - 1) - padding, 1, dilation)
    else:
        assert dilation == 1, "No layer has both a stride and a dilation."
        phases = _phases(kernel.swapaxes(2, 3), stride)
        full = depth_to_space(_convolve(cotangent, phases, len(phases) - 1), stride)
        margins = [(-padding, image.shape[axis] + padding - full.shape[axis], 0) for axis in (1, 2)]
        d_image = jax.lax.pad(full, jnp.float32(0), [(0, 0, 0), *margins, (0, 0, 0)])
    options = {"stride": stride, "dilation": dilation, "padding": padding}
    return [d_image, *call("kernel_gradient", [kernel.shape], image, cotangent, **options)]


def _phases(kernel: Kernel, stride: int) -> Array:
    """A transposed convolution as a plain one with stride² times the features: a set for each place within a cell."""
    taps = math.ceil(len(kernel) / stride)
    if missing := taps * stride - len(kernel):
        kernel = jnp.pad(kernel, ((0, missing), (0, missing), (0, 0), (0, 0)))
    phases = kernel.reshape(taps, stride, taps, stride, *kernel.shape[2:])[::-1, :, ::-1]
    return phases.transpose(0, 2, 4, 1, 3, 5).reshape(taps, taps, kernel.shape[2], -1)
