"""What lies between a scene and the camera, and has no flow of its own: haze, smoke, and glare on the glass."""

import dataclasses

import cv2
import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from iofpl_jax.data.synthetic.motion import Matrix, Motion, translation
from iofpl_jax.data.synthetic.randomness import log_uniform, smooth_noise
from iofpl_jax.data.synthetic.rendering import Layer

Colour = Float[np.ndarray, "3"]

_SIDE = 192  # Of a veil's mask, which is stretched over twice the frame.


def hazy(layers: list[Layer], colour: Colour, farthest: float, nearest: float) -> list[Layer]:
    """Fades the layers into `colour`. The two numbers say how much is left of the first and of the last."""
    haze = np.column_stack([np.zeros((3, 3)), colour])
    return [
        dataclasses.replace(layer, colours=(left * layer.colours + (1 - left) * haze).astype(np.float32))
        for layer, left in zip(layers, np.linspace(farthest, nearest, len(layers)), strict=True)
    ]


def smoke(rng: Generator, extent: np.ndarray, colour: Colour, drift: Matrix) -> Layer:
    cell = log_uniform(rng, 8, 40)
    density = smooth_noise(rng, _SIDE, _SIDE, cell) + 0.35 * smooth_noise(rng, _SIDE, _SIDE, cell / 3)
    return _veil(extent, 0.3 * density + rng.uniform(0, 0.6), colour, rng.uniform(0.3, 0.85), drift)


def glare(rng: Generator, extent: np.ndarray) -> Layer:
    """Stands still in the frame, with smears and specks that are easier to match than a dull road behind them."""
    density = 0.3 * smooth_noise(rng, _SIDE, _SIDE, log_uniform(rng, 30, 90)) + rng.uniform(0.2, 0.6)
    smears = smooth_noise(rng, _SIDE, _SIDE, log_uniform(rng, 1.5, 10), log_uniform(rng, 1, 4))
    density *= 1 + log_uniform(rng, 0.03, 0.4) * np.maximum(smears, rng.uniform(-1, 1.5))
    for _ in range(rng.integers(2) * rng.integers(40)):  # Ghosts of the aperture.
        ghost, centre = np.zeros_like(density), rng.integers(_SIDE // 4, 3 * _SIDE // 4, 2)
        corners = cv2.ellipse2Poly(
            centre.tolist(), [round(log_uniform(rng, 1, 9))] * 2, 20, 0, 360, rng.choice([30, 90])
        )
        density += log_uniform(rng, 0.02, 0.3) * cv2.fillConvexPoly(ghost, np.asarray(corners), 1)
    shade = rng.uniform(0.6, 1) if rng.random() < 0.8 else 0.0
    return _veil(extent, density, np.full(3, shade), rng.uniform(0.15, 0.6), np.eye(3))


def _veil(extent: np.ndarray, density: np.ndarray, colour: Colour, opacity: float, drift: Matrix) -> Layer:
    colours = np.column_stack([np.zeros((3, 3)), colour]).astype(np.float32)
    scale = _SIDE / (2 * extent.max())
    return Layer(
        Motion(drift),
        np.zeros((2, 2, 3), np.uint8),
        np.diag([0.0, 0, 1]),
        np.stack([colours, colours]),
        shape=(255 * density.clip(0, 1)).astype(np.uint8),
        to_shape=translation(np.full(2, _SIDE / 2)) @ np.diag([scale, scale, 1]) @ translation(-extent / 2),
        opacity=opacity,
    )
