"""The JAX side of convolution.cc, which has one unpadded convolution and its kernel gradient.

XLA's own CPU convolutions reach a fraction of the machine's peak on narrow layers and on kernel gradients.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops import native
from iofpl_jax.ops.resizing import depth_to_space

Image = Float[Array, "batch height width channels"]
Kernel = Float[Array, "size size channels features"]
Output = Float[Array, "batch new_height new_width features"]


def _pad(image: Array, before: int, after_y: int, after_x: int) -> Array:
    """Zero padding; a negative amount crops."""
    return jax.lax.pad(image, jnp.float32(0), ((0, 0, 0), (before, after_y, 0), (before, after_x, 0), (0, 0, 0)))


@partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def convolve(image: Image, kernel: Kernel, stride: int, dilation: int, padding: int) -> Output:
    reach = dilation * (kernel.shape[0] - 1) + 1
    height, width = ((side + 2 * padding - reach) // stride + 1 for side in image.shape[1:3])
    shape = (image.shape[0], height, width, kernel.shape[-1])
    attributes = {"stride": stride, "dilation": dilation, "padding": padding}
    return native.call("iofpl_convolve", [shape], image, kernel, **attributes)[0]


def convolve_transposed(image: Image, kernel: Kernel, stride: int, padding: int, size: tuple[int, int]) -> Output:
    """A plain convolution with stride² times the features, one set for each position within a cell."""
    taps = math.ceil(kernel.shape[0] / stride)
    filling = (0, taps * stride - kernel.shape[0])
    phases = jnp.pad(kernel, (filling, filling, (0, 0), (0, 0)))
    phases = phases.reshape(taps, stride, taps, stride, *kernel.shape[2:])[::-1, :, ::-1]
    phases = phases.transpose(0, 2, 4, 1, 3, 5).reshape(taps, taps, kernel.shape[2], -1)
    full = depth_to_space(convolve(image, phases, 1, 1, taps - 1), stride)
    return _pad(full, -padding, size[0] + padding - full.shape[1], size[1] + padding - full.shape[2])


def _forward(image: Image, kernel: Kernel, stride: int, dilation: int, padding: int) -> tuple[Output, tuple]:
    return convolve(image, kernel, stride, dilation, padding), (image, kernel)


def backward(stride: int, dilation: int, padding: int, inputs: tuple, cotangent: Output) -> tuple[Image, Kernel]:
    image, kernel = inputs
    transposed = kernel.swapaxes(2, 3)
    if stride == 1:
        remaining_padding = dilation * (kernel.shape[0] - 1) - padding
        d_image = convolve(cotangent, transposed[::-1, ::-1], 1, dilation, remaining_padding)
    elif dilation == 1:
        d_image = convolve_transposed(cotangent, transposed, stride, padding, image.shape[1:3])
    else:
        raise NotImplementedError("A convolution with both a stride and a dilation has no CPU kernel gradient.")
    attributes = {"stride": stride, "dilation": dilation, "padding": padding}
    return d_image, native.call("iofpl_kernel_gradient", [kernel.shape], image, cotangent, **attributes)[0]


convolve.defvjp(_forward, backward)
