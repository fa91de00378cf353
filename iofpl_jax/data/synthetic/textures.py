"""Procedural textures with the statistics of photographs: detail at all scales, edges, flat areas, repeats."""

import functools

import cv2
import numpy as np
from jaxtyping import Float, Float32, UInt8
from numpy.random import Generator

from iofpl_jax.data.synthetic.randomness import direction, fractal_noise, log_uniform, smooth_noise

SIZE = 256
BANK_SIZE = 600

Canvas = Float32[np.ndarray, "size size 3"]


def _colours(rng: Generator, count: int) -> Float32[np.ndarray, "count 3"]:
    """Deviations from a texture's mean colour: mostly brightness, as in nature."""
    return (rng.normal(size=(count, 1)) + rng.uniform(0.05, 0.6) * rng.normal(size=(count, 3))).astype(np.float32)


def _clouds(rng: Generator) -> Canvas:
    stretch = log_uniform(rng, 1, 10) if rng.random() < 0.35 else 1.0
    fields = [fractal_noise(rng, SIZE, rng.uniform(-0.4, 0.8), stretch) for _ in range(2)]
    if rng.random() < 0.3:
        fields[0] = 2 * np.abs(fields[0]) - 1.6  # Ridges and veins.
    return np.stack(fields, axis=-1) @ _colours(rng, 2)


def _patches(rng: Generator) -> Canvas:
    """Flat regions with ragged borders."""
    first, second = (
        np.floor(fractal_noise(rng, SIZE, rng.uniform(0.4, 1.5)) * rng.uniform(0.5, 1.5)) for _ in range(2)
    )
    return _colours(rng, 32)[(first + 5 * second).astype(int) % 32]


def _dead_leaves(rng: Generator) -> Canvas:
    """Shapes with power-law sizes that cover each other: discs, boxes as on buildings, or strokes as in grass."""
    canvas = np.full((SIZE, SIZE, 3), 128, np.uint8)
    count, kind = int(log_uniform(rng, 30, 2000)), rng.choice(["disc", "box", "stroke", "triangle"])
    radii = np.sort(np.minimum(log_uniform(rng, 50, 160) / np.sqrt(count * rng.random(count) + 1e-3), 90))[::-1]
    colours = np.clip(128 + 40 * _colours(rng, count), 0, 255).tolist()
    heading, disorder = direction(rng), rng.uniform(0.1, 2)
    for centre, radius, colour, jitter in zip(
        rng.uniform(0, SIZE, (count, 2)), radii, colours, rng.normal(size=(count, 3, 2)), strict=True
    ):
        if kind == "disc":
            axes = (radius * np.exp(0.4 * jitter[0])).astype(int).tolist()
            cv2.ellipse(canvas, centre.astype(int).tolist(), axes, 180 * jitter[1, 0], 0, 360, colour, -1, cv2.LINE_AA)
        elif kind == "triangle":
            cv2.fillConvexPoly(canvas, (centre + 1.5 * radius * jitter).astype(np.int32), colour, cv2.LINE_AA)
        else:
            reach = radius * (np.exp(0.7 * jitter[0]) if kind == "box" else 3 * (heading + disorder * jitter[0]))
            start, end = (centre - reach).astype(int).tolist(), (centre + reach).astype(int).tolist()
            if kind == "box":
                cv2.rectangle(canvas, start, end, colour, -1)
            else:
                cv2.line(canvas, start, end, colour, 1 + int(radius / 8), cv2.LINE_AA)
    return (canvas.astype(np.float32) - 128) / 40


def _repeats(rng: Generator) -> Canvas:
    """Stripes, tiles and windows, in which many matches look right."""
    y, x = np.indices((SIZE, SIZE), np.float32)
    wobble = float(rng.choice([0, 0, 1, 5]))
    rows = (y + wobble * smooth_noise(rng, SIZE, SIZE, 40)) / int(log_uniform(rng, 5, 50))
    columns = (
        x / int(log_uniform(rng, 5, 50) if rng.random() < 0.7 else 2 * SIZE) + np.floor(rows) * int(rng.integers(2)) / 2
    )
    joints = (rows % 1 < rng.uniform(0.1, 0.5)) | (columns % 1 < rng.uniform(0, 0.4))
    tiles = _colours(rng, 97)[(np.floor(rows) * 13 + np.floor(columns)).astype(int) % 97] * rng.uniform(0, 0.6)
    return np.where(joints[..., None], 1.5 * _colours(rng, 1), tiles)


@functools.lru_cache(BANK_SIZE + 100)
def texture(bank: int, index: int) -> UInt8[np.ndarray, "size size 3"]:
    """A texture around mid-grey. Each layer that uses it chooses its own scale, colour and contrast."""
    rng = np.random.default_rng([bank, index, 0x7E7])
    painters, odds = (_clouds, _patches, _dead_leaves, _repeats), (0.25, 0.15, 0.48, 0.12)

    def paint() -> Canvas:
        return painters[rng.choice(len(painters), p=odds)](rng)

    canvas = paint()
    if rng.random() < 0.5:  # A second material, fainter, in some regions.
        regions = fractal_noise(rng, SIZE, 1.5)[..., None] > rng.normal(0, 0.5)
        canvas = np.where(regions, canvas, paint() * log_uniform(rng, 0.05, 1) + _colours(rng, 1))
    canvas = canvas + _clouds(rng) * log_uniform(rng, 0.04, 0.5)
    canvas = cv2.GaussianBlur(canvas - canvas.mean((0, 1)), (0, 0), rng.uniform(0.4, 0.8))
    return _around_mid_grey(canvas)


@functools.lru_cache(64)
def mottled(bank: int, index: int) -> UInt8[np.ndarray, "size size 3"]:
    """Coloured noise without flat areas or repeats, so that every patch has just one match."""
    rng = np.random.default_rng([bank, index, 0x307])
    canvas = np.dstack([sum(smooth_noise(rng, SIZE, SIZE, cell) for cell in (6, 14, 32)) for _ in range(3)])
    return _around_mid_grey(canvas)


@functools.lru_cache(16)
def grain(bank: int, index: int) -> UInt8[np.ndarray, "size size 3"]:
    """Grey noise with hardly any detail that is coarser than a few texels."""
    rng = np.random.default_rng([bank, index, 0x64A])
    noise = cv2.GaussianBlur(rng.normal(size=(SIZE, SIZE)), (0, 0), rng.uniform(0.5, 0.9))
    return np.dstack([_around_mid_grey(noise)] * 3)


def _around_mid_grey(deviations: Float[np.ndarray, "*shape"]) -> UInt8[np.ndarray, "*shape"]:
    return np.clip(128.5 + deviations * (40 / deviations.std()), 0, 255).astype(np.uint8)
