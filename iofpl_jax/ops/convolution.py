"""The convolutions that the models use. Kernels are (height, width, in, out), as in Flax.

This is the one place that sends a convolution to the CPU kernels; accelerators get plain `lax` calls.
Each is jitted so that layers of the same shape are traced, and differentiated, only once.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.native import convolution as cpu
from iofpl_jax.ops.native import fused, trainable
from iofpl_jax.ops.platforms import with_kernel
from iofpl_jax.ops.pointwise import activate

Image = Float[Array, "batch height width channels"]
Output = Float[Array, "batch new_height new_width features"]
_LAYOUT = ("NHWC", "HWIO", "NHWC")


@partial(jax.jit, static_argnames=("stride", "dilation"))
def convolve(
    image: Image, kernel: Float[Array, "size size channels features"], *, stride: int = 1, dilation: int = 1
) -> Output:
    """A convolution with equal zero padding on all sides, as in PyTorch, that divides the size by `stride`."""
    padding = dilation * (kernel.shape[0] - 1) // 2
    return with_kernel(
        image,
        kernel,
        on_cpu=lambda *arrays: cpu.convolve(*arrays, stride, dilation, padding),
        plain=partial(_lax_convolve, stride=stride, dilation=dilation),
    )


def _lax_convolve(image: Image, kernel: Array, stride: int, dilation: int) -> Output:
    padding = dilation * (kernel.shape[0] - 1) // 2
    return jax.lax.conv_general_dilated(
        image, kernel, (stride,) * 2, [(padding, padding)] * 2, None, (dilation,) * 2, _LAYOUT
    )


@jax.jit
def upconvolve(image: Image, kernel: Float[Array, "4 4 channels features"]) -> Output:
    """PyTorch's transposed convolution of size 4, stride 2 and padding 1, which doubles the size."""
    size = (2 * image.shape[1], 2 * image.shape[2])
    return with_kernel(
        image,
        kernel,
        on_cpu=lambda image, kernel: cpu.convolve_transposed(image, kernel, 2, 1, size),
        plain=lambda image, kernel: jax.lax.conv_general_dilated(
            image, kernel[::-1, ::-1], (1, 1), [(2, 2)] * 2, (2, 2), None, _LAYOUT
        ),
    )


@fused.fusable(fused.layer)
@partial(jax.jit, static_argnames=("stride", "dilation", "slope"))
def layer(
    image: Image, kernel: Array, bias: Array, shortcut: Output | None, *, stride: int, dilation: int, slope: float
) -> Output:
    """`convolve`, plus a bias and any shortcut, activated."""

    def plain(image: Image, kernel: Array, bias: Array, shortcut: Output | None) -> Output:
        total = _lax_convolve(image, kernel, stride, dilation) + bias
        return activate(total if shortcut is None else shortcut + total, slope)

    on_cpu = partial(trainable.layer, stride=stride, dilation=dilation, slope=slope)
    return with_kernel(image, kernel, bias, shortcut, on_cpu=on_cpu, plain=plain)


@fused.fusable(fused.doubling_layer)
def doubling_layer(image: Image, kernel: Array, bias: Array, *, slope: float) -> Output:
    return activate(upconvolve(image, kernel) + bias, slope)


@jax.jit
def upconvolve_depthwise(image: Image, kernel: Float[Array, "4 4 channels"]) -> Output:
    """`upconvolve` on each channel alone.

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
