"""The JAX side of the small kernels: the shapes of their results. An operator names its own in `accelerated`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from iofpl_jax.ops.arrays import Flow, Map, Resampled
from iofpl_jax.ops.native import call

CUE_CHANNELS = {"forward_backward": 0b11, "reverse": 0b1100, "density": 0b10000, "out_of_image": 0b100000}
_MOST_RESERVED = 2**31  # Bytes, of address space alone.


def _run(name: str, shape: tuple[int, ...], *maps: Array, **options: int | float) -> Array:
    return call(name, [shape], *maps, **options)[0]


def _scaled(shape: tuple[int, ...], up: int = 1, down: int = 1) -> tuple[int, ...]:
    return shape[0], shape[1] * up // down, shape[2] * up // down, shape[3]


def activate(x: Map, slope: float) -> Map:
    return _run("activate", x.shape, x, slope=float(slope))


def activation_gradients(cotangent: Map, output: Map, _x: Map | None, slope: float) -> Map:
    return bias_and_activation_gradients(cotangent, output, slope)[0]


def bias_and_activation_gradients(cotangent: Map, output: Map, slope: float) -> list[Array]:
    return call("activation_gradients", [output.shape, output.shape[-1:]], cotangent, output, slope=float(slope))


def compress(x: Map, gain: float) -> Map:
    return _run("compress", x.shape, x, gain=float(gain))


def add_scaled(base: Map, factor: Float[Array, ""], added: Map) -> Map:
    return _run("add_scaled", base.shape, base, added, factor)


def unit_length(features: Map) -> Map:
    return _run("unit_length", features.shape, features)


def unit_length_gradient(cotangent: Map, _output: Map, features: Map) -> Map:
    return _run("unit_length_gradient", features.shape, features, cotangent)


def centre(costs: Map) -> Map:
    return _run("centre", costs.shape, costs)


def centre_gradient(cotangent: Map, _output: Map, _costs: Map) -> Map:
    return centre(cotangent)


def join(maps: list[Array]) -> Array:
    return _run("join", (*maps[0].shape[:3], sum(part.shape[3] for part in maps)), *maps)


def halve(image: Map) -> Resampled:
    return _run("halve", _scaled(image.shape, down=2), image)


def smooth(image: Map) -> Map:
    return _run("smooth", image.shape, image)


def halve_gradient(cotangent: Resampled, _output: Resampled, image: Map) -> Map:
    return _run("halve_gradient", image.shape, cotangent)


def smooth_gradient(cotangent: Map, _output: Map, image: Map) -> Map:
    return _run("smooth_gradient", image.shape, cotangent)


def with_half_pixels(plane: Map) -> Resampled:
    return _run("with_half_pixels", _scaled(plane.shape, up=2), plane)


def relief(flow: Map) -> Map:
    return _run("relief", flow.shape, flow)


def local_contrast(image: Map) -> Resampled:
    return _run("local_contrast", (*image.shape[:3], 1), image)


def average_pool(image: Map, factor: int) -> Resampled:
    return _run("average_pool", _scaled(image.shape, down=factor), image)


def pool_gradient(cotangent: Resampled, _output: Resampled, _image: Map, factor: int) -> Map:
    return cotangent.repeat(factor, axis=1).repeat(factor, axis=2) / factor**2


def sample(images: Map, positions: Array) -> Array:
    rows = _in_rows(positions)
    return _run("sample", (*rows.shape[:3], images.shape[3]), images, rows).reshape(*positions.shape[:-1], -1)


def sample_gradients(cotangent: Array, _output: Array, images: Map, positions: Array) -> list[Array]:
    rows = _in_rows(positions)
    d_images, d_rows = call("sample_gradients", [images.shape, rows.shape], images, rows, _in_rows(cotangent))
    return [d_images, d_rows.reshape(positions.shape)]


def splat(values: Map, positions: Array) -> Map:
    return _run("splat", values.shape, values, positions)


def splat_gradients(cotangent: Map, _output: Map, values: Map, positions: Array) -> list[Array]:
    return [sample(cotangent, positions), sample_gradients(values, values, cotangent, positions)[1]]


def _in_rows(points: Array) -> Array:
    return points.reshape(*points.shape[:2], -1, points.shape[-1])


def density_to_vector(logits: Float[Array, "*pixels offsets"], radius: int) -> Float[Array, "*pixels components"]:
    components = 1 if logits.shape[-1] == 2 * radius + 1 else 2
    rows = logits.reshape(-1, *logits.shape[-2:])
    vectors = _run("density_to_vector", (*rows.shape[:-1], components), rows, radius=radius)
    return vectors.reshape(*logits.shape[:-1], components)


def density_gradient(cotangent: Array, _output: Array, logits: Array, radius: int) -> Array:
    rows, d_rows = (array.reshape(-1, *array.shape[-2:]) for array in (logits, cotangent))
    return _run("density_gradient", rows.shape, rows, d_rows, radius=radius).reshape(logits.shape)


def convex_upsample(flow: Flow, logits: Map) -> Resampled:
    return _run("convex_upsample", _scaled(flow.shape, up=round((logits.shape[3] / 9) ** 0.5)), flow, logits)


def convex_gradients(cotangent: Resampled, _output: Resampled, flow: Flow, logits: Map) -> list[Array]:
    return call("convex_gradients", [flow.shape, logits.shape], flow, logits, cotangent)


def relative_cues(names: tuple[str, ...], incoming: Flow, opposite: Flow) -> Map:
    wanted = sum(CUE_CHANNELS[name] for name in names)
    return _run("relative_cues", (*incoming.shape[:3], wanted.bit_count()), incoming, opposite, wanted=wanted)


def alignment_cues(first: Map, second: Array, flow: Flow, cell: int) -> Resampled:
    return _run("alignment_cues", (*_scaled(first.shape, down=cell)[:3], 10 + cell**2), first, second, flow)


def search_patches(first: Map, second: Map, flow: Array) -> Resampled:
    return _run("search_patches", (*flow.shape[:3], 23), first, second, flow)


def fit_to_peers(flow: Flow, traits: Map, spacing: int) -> Resampled:
    return _run("fit_to_peers", (*flow.shape[:3], flow.shape[3] + 1), flow, traits, spacing=spacing)


def peer_gradients(cotangent: Resampled, _output: Resampled, flow: Flow, traits: Map, spacing: int) -> list[Array]:
    return call("peer_gradients", [flow.shape, traits.shape], flow, traits, cotangent, spacing=spacing)


def offer_evidence(first: Map, second: Map, flow: Flow, fitted: Array) -> Resampled:
    return _run("offer_evidence", (*flow.shape[:3], 6), first, second, flow, fitted)


def take_offers(flow: Flow, fitted: Array, logits: Array) -> Flow:
    return _run("take_offers", flow.shape, flow, fitted, logits)


def offer_gradients(cotangent: Flow, _output: Flow, flow: Flow, fitted: Array, logits: Array) -> list[Array]:
    return call("offer_gradients", [flow.shape, fitted.shape, logits.shape], flow, fitted, logits, cotangent)


def normalize(x: Map, norm: tuple, shortcut: Map | None, slope: float) -> Map:
    return _run("normalize", x.shape, x, *norm, *([] if shortcut is None else [shortcut]), slope=float(slope))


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
