"""The JAX side of the small kernels: the shapes of their results. An operator names its own in `accelerated`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax.ops.arrays import Flow, Map, Resampled
from iofpl_jax.ops.native import call

Kernel = Callable[..., Any]

CUE_CHANNELS = {"forward_backward": 0b11, "reverse": 0b1100, "density": 0b10000, "out_of_image": 0b100000}
_MOST_RESERVED = 2**31  # Bytes, of address space alone.


def _grid(like: Array, channels: int = 0, up: int = 1, down: int = 1) -> tuple[int, ...]:
    return like.shape[0], like.shape[1] * up // down, like.shape[2] * up // down, channels or like.shape[3]


def _kernel(name: str, shape: Callable[..., tuple] = lambda first, *_: first.shape, **option: type) -> Kernel:
    """For an operator that takes arrays, and then at most one option, of this name and type."""

    def kernel(*arguments: Any) -> Array:
        options = {key: kind(arguments[-1]) for key, kind in option.items()}
        return call(name, [shape(*arguments)], *arguments[: len(arguments) - len(option)], **options)[0]

    return kernel


def _gradient(name: str, **option: type) -> Kernel:
    """The same for its gradient, whose kernel reads the operator's arrays and then the cotangent."""

    def gradient(cotangent: Array, _output: Array, *arguments: Any) -> list[Array]:
        arrays = arguments[: len(arguments) - len(option)]
        options = {key: kind(arguments[-1]) for key, kind in option.items()}
        return call(name, [array.shape for array in arrays], *arrays, cotangent, **options)

    return gradient


activate, compress = _kernel("activate", slope=float), _kernel("compress", gain=float)
add_scaled, centre, high_pass = _kernel("add_scaled"), _kernel("centre"), _kernel("high_pass")
unit_length, unit_length_gradient = _kernel("unit_length"), _gradient("unit_length_gradient")
smooth, smooth_gradient = _kernel("smooth"), _gradient("smooth_gradient")
halve, halve_gradient = _kernel("halve", lambda image: _grid(image, down=2)), _gradient("halve_gradient")
with_half_pixels = _kernel("with_half_pixels", lambda plane: _grid(plane, up=2))
local_contrast = _kernel("local_contrast", lambda image: _grid(image, 1))
average_pool = _kernel("average_pool", lambda image, factor: _grid(image, down=factor), factor=int)
sample = _kernel("sample", lambda images, positions: _grid(positions, images.shape[3]))
sample_gradients, splat = _gradient("sample_gradients"), _kernel("splat")
density_to_vector = _kernel(
    "density_to_vector", lambda logits, radius: _grid(logits, 1 + (logits.shape[3] > 2 * radius + 1)), radius=int
)
density_gradient = _gradient("density_gradient", radius=int)
convex_upsample = _kernel("convex_upsample", lambda flow, logits: _grid(flow, up=round((logits.shape[3] / 9) ** 0.5)))
convex_gradients = _gradient("convex_gradients")
alignment_cues = _kernel("alignment_cues", lambda first, _, __, cell: _grid(first, 10 + cell**2, down=cell), cell=int)
search_patches = _kernel("search_patches", lambda _, __, flow: _grid(flow, 23))
fit_to_neighbours = _kernel("fit_to_neighbours", lambda flow, *_: _grid(flow, flow.shape[3] + 1), spacing=int)
neighbour_gradients = _gradient("neighbour_gradients", spacing=int)
proposal_evidence = _kernel("proposal_evidence", lambda first, *_: _grid(first, 6))
depthwise = _kernel("depthwise", lambda image, _: _grid(image, up=2))
depthwise_gradients = _gradient("depthwise_gradients")
take_proposals, proposal_gradients = _kernel("take_proposals"), _gradient("proposal_gradients")


def join(maps: list[Array]) -> Array:
    return call("join", [_grid(maps[0], sum(part.shape[3] for part in maps))], *maps)[0]


def relative_cues(names: tuple[str, ...], forward: Flow, backward: Flow) -> Map:
    wanted = sum(CUE_CHANNELS[name] for name in names)
    return call("relative_cues", [_grid(forward, wanted.bit_count())], forward, backward, wanted=wanted)[0]


def activation_gradients(cotangent: Map, output: Map, _x: Map | None, slope: float) -> Map:
    return bias_and_activation_gradients(cotangent, output, slope)[0]


def bias_and_activation_gradients(cotangent: Map, output: Map, slope: float) -> list[Array]:
    return call("activation_gradients", [output.shape, output.shape[-1:]], cotangent, output, slope=float(slope))


def centre_gradient(cotangent: Map, _output: Map, _costs: Map) -> Map:
    return centre(cotangent)


def pool_gradient(cotangent: Resampled, _output: Resampled, _image: Map, factor: int) -> Map:
    return cotangent.repeat(factor, axis=1).repeat(factor, axis=2) / factor**2


def splat_gradients(cotangent: Map, _output: Map, values: Map, positions: Array) -> list[Array]:
    return [sample(cotangent, positions), sample_gradients(values, values, cotangent, positions)[1]]


def normalize(x: Map, norm: tuple, shortcut: Map | None, slope: float) -> Map:
    return call("normalize", [x.shape], x, *norm, *([] if shortcut is None else [shortcut]), slope=float(slope))[0]


def normalization_gradients(
    cotangent: Map, output: Map, x: Map, norm: tuple, shortcut: Map | None, slope: float, own_moments: bool = False
) -> list[Array]:
    shapes = [each.shape for each in (x, *norm, shortcut) if each is not None]
    options = {"slope": float(slope), "own_moments": own_moments}
    return call("normalization_gradients", shapes, cotangent, output, x, *norm, **options)


def batch_normalize(x: Map, scale: Array, bias: Array, shortcut: Map | None, slope: float) -> tuple[Map, Array, Array]:
    mean, variance = call("moments", [scale.shape] * 2, x)
    return normalize(x, (scale, bias, mean, variance), shortcut, slope), mean, variance


def batch_normalization_gradients(
    cotangents: tuple, outputs: tuple, x: Map, scale: Array, bias: Array, shortcut: Map | None, slope: float
) -> list[Array]:
    (d_output, d_mean, d_variance), (output, mean, variance) = cotangents, outputs
    d_output = jnp.zeros_like(output) if d_output is None else d_output
    norm, count = (scale, bias, mean, variance), x.size // len(scale)
    d_x, d_scale, d_bias, _, _, *d_shortcut = normalization_gradients(d_output, output, x, norm, shortcut, slope, True)
    if d_mean is not None:
        d_x += d_mean / count
    if d_variance is not None:
        d_x += 2 * d_variance * (x - mean) / count
    return [d_x, d_scale, d_bias, *d_shortcut]


def with_huge_pages(array: Array, scratch_bytes: int) -> Array:
    return array + call("reserve", [(), (min(scratch_bytes, _MOST_RESERVED) // 4,)])[0]
