"""Kernels that each stand in for a whole pure JAX function on a CPU. They have no gradients.

XLA spends some 30 ms compiling each of its own loops, and a small pyramid has hundreds. A program that consists of
these calls compiles almost at once. The pure functions remain the definitions, and the tests hold each pair equal.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops import native

Map = Float[Array, "batch height width channels"]
Output = Float[Array, "batch new_height new_width features"]
Function = TypeVar("Function", bound=Callable[..., Any])

CUE_CHANNELS = {"forward_backward": 0b11, "reverse": 0b1100, "density": 0b10000, "out_of_image": 0b100000}
_fusing = jax.make_user_context(False)  # `jit` traces anew when it changes.


@contextlib.contextmanager
def fusing() -> Iterator[None]:
    """What is traced in here must be float32, run on a CPU, and not be differentiated."""
    with _fusing(True):
        yield


def is_fusing() -> bool:
    return _fusing.value


def fusable(kernel: Callable[..., Any]) -> Callable[[Function], Function]:
    """Lets `kernel`, which takes the same arguments, stand in for a function while `fusing`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def either(*arguments: Any, **options: Any) -> Any:
            return (kernel if is_fusing() else function)(*arguments, **options)

        return cast(Function, either)

    return decorate


def fusable_if_constant(kernel: Callable[..., Any]) -> Callable[[Function], Function]:
    """As `fusable`, and in training too wherever no gradient passes: for functions of frames, or of stopped flow."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def either(*arguments: Any, **options: Any) -> Any:
            maps = [argument for argument in arguments if hasattr(argument, "dtype")]
            if not native.in_use() or any(each.dtype != jnp.float32 or each.ndim != 4 for each in maps):
                return function(*arguments, **options)
            fast, pure = (functools.partial(_with_maps, form, arguments, options) for form in (kernel, function))
            chosen = jax.custom_jvp(lambda *maps: jax.lax.platform_dependent(*maps, cpu=fast, default=pure))
            chosen.defjvp(functools.partial(jax.jvp, pure))
            return chosen(*maps)

        return cast(Function, fusable(kernel)(either))

    return decorate


def _with_maps(function: Callable[..., Any], arguments: tuple, options: dict, *maps: Array) -> Any:
    """Calls `function` with `maps` in place of the arrays among `arguments`."""
    remaining = iter(maps)
    return function(*(next(remaining) if hasattr(argument, "dtype") else argument for argument in arguments), **options)


def _run(name: str, shape: tuple[int, ...], *maps: Array, **options: int | float) -> Array:
    return native.call(f"iofpl_{name}", [shape], *(each.astype(jnp.float32) for each in maps), **options)[0]


def _scaled(shape: tuple[int, ...], up: int = 1, down: int = 1) -> tuple[int, ...]:
    return shape[0], shape[1] * up // down, shape[2] * up // down, shape[3]


def activate(x: Map, slope: float) -> Map:
    return _run("activate", x.shape, x, slope=float(slope))


def compress(x: Map, gain: float) -> Map:
    return _run("compress", x.shape, x, gain=float(gain))


def add_scaled(base: Map, factor: Float[Array, ""], added: Map) -> Map:
    return _run("add_scaled", base.shape, base, added, factor.reshape(1, 1, 1, 1))


def unit_length(features: Map) -> Map:
    return _run("unit_length", features.shape, features)


def centre(costs: Map) -> Map:
    return _run("centre", costs.shape, costs)


def join(maps: list[Array]) -> Array:
    return _run("join", (*maps[0].shape[:3], sum(part.shape[3] for part in maps)), *maps)


def halve(image: Map) -> Output:
    return _run("halve", _scaled(image.shape, down=2), image)


def smooth(image: Map) -> Map:
    return _run("smooth", image.shape, image)


def with_half_pixels(plane: Map) -> Output:
    return _run("with_half_pixels", _scaled(plane.shape, up=2), plane)


def relief(flow: Map) -> Map:
    return _run("relief", flow.shape, flow)


def local_contrast(image: Map) -> Output:
    return _run("local_contrast", (*image.shape[:3], 1), image)


def average_pool(image: Map, factor: int) -> Output:
    return _run("average_pool", _scaled(image.shape, down=factor), image)


def density_to_vector(logits: Map, *, radius: int) -> Output:
    components = 1 if logits.shape[3] == 2 * radius + 1 else 2
    return _run("density_to_vector", (*logits.shape[:3], components), logits, radius=radius)


def convex_upsample(flow: Map, logits: Float[Array, "batch height width weights"]) -> Output:
    return _run("convex_upsample", _scaled(flow.shape, up=round((logits.shape[3] / 9) ** 0.5)), flow, logits)


def relative_cues(names: tuple[str, ...], incoming: Map, opposite: Map) -> Output:
    wanted = sum(CUE_CHANNELS[name] for name in names)
    return _run("relative_cues", (*incoming.shape[:3], wanted.bit_count()), incoming, opposite, wanted=wanted)


def alignment_cues(first: Map, second: Array, flow: Float[Array, "batch height width components"], cell: int) -> Output:
    return _run("alignment_cues", (*_scaled(first.shape, down=cell)[:3], 10 + cell**2), first, second, flow)


def search_patches(first: Map, second: Map, flow: Array) -> Output:
    return _run("search_patches", (*flow.shape[:3], 23), first, second, flow)


def fit_to_peers(flow: Map, traits: Array, spacing: int) -> Output:
    return _run("fit_to_peers", (*flow.shape[:3], flow.shape[3] + 1), flow, traits, spacing=spacing)


def offer_evidence(first: Map, second: Map, flow: Array, fitted: Array) -> Output:
    return _run("offer_evidence", (*flow.shape[:3], 6), first, second, flow, fitted)


def take_offers(flow: Map, fitted: Array, logits: Array) -> Map:
    return _run("take_offers", flow.shape, flow, fitted, logits)


def layer(
    image: Map, kernel: Array, bias: Array, shortcut: Output | None, *, stride: int, dilation: int, slope: float
) -> Output:
    padding = dilation * (len(kernel) - 1) // 2
    return _layer(image, kernel, bias, shortcut, stride, dilation, padding, slope)


def doubling_layer(image: Map, kernel: Array, bias: Array, *, slope: float) -> Output:
    """One convolution gives the four pixels of each cell."""
    phases = kernel.reshape(2, 2, 2, 2, *kernel.shape[2:])[::-1, :, ::-1].transpose(0, 2, 4, 1, 3, 5)
    cells = _layer(image, phases.reshape(2, 2, kernel.shape[2], -1), jnp.tile(bias, 4), None, 1, 1, 1, slope)
    return _run("interleave", (*_scaled(image.shape, up=2)[:3], len(bias)), cells)


def _layer(
    image: Map,
    kernel: Array,
    bias: Array,
    shortcut: Array | None,
    stride: int,
    dilation: int,
    padding: int,
    slope: float,
) -> Output:
    reach = dilation * (len(kernel) - 1) + 1
    size = ((side + 2 * padding - reach) // stride + 1 for side in image.shape[1:3])
    inputs = [image, kernel, bias.reshape(1, 1, 1, -1), *([] if shortcut is None else [shortcut])]
    options = {"stride": stride, "dilation": dilation, "padding": padding, "slope": float(slope)}
    return _run("layer", (len(image), *size, len(bias)), *inputs, **options)
