"""Random values and fields that textures, shapes and lighting share."""

import math

import cv2
import numpy as np
from jaxtyping import Float32
from numpy.random import Generator


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def direction(rng: Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * math.pi)
    return np.array([math.cos(angle), math.sin(angle)])


def change_of_pace(rng: Generator) -> float:
    """The speed one frame earlier, as a multiple of the present one. Now and then a frame was repeated or dropped."""
    return float(rng.choice([math.exp(rng.normal(0, log_uniform(rng, 0.02, 0.3))), 0, 2], p=[0.94, 0.04, 0.02]))


def smooth_noise(
    rng: Generator, height: int, width: int, cell: float, stretch: float = 1.0
) -> Float32[np.ndarray, "height width"]:
    """Noise of about unit deviation whose features are `cell` pixels high and `stretch` times as wide."""
    coarse = rng.standard_normal((int(height / cell) + 2, int(width / (cell * stretch)) + 2), np.float32)
    return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)


def fractal_noise(rng: Generator, size: int, slope: float, stretch: float = 1.0) -> Float32[np.ndarray, "size size"]:
    """Octaves of noise with amplitude cell^slope. Natural images have a slope near zero."""
    cells = rng.uniform(1, 2) * 2.0 ** np.arange(7)
    noise = sum(smooth_noise(rng, size, size, cell, stretch) * float(cell**slope) for cell in cells)
    return (noise - np.mean(noise)) / np.std(noise)
