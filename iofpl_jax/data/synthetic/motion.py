"""Motions that can be inverted exactly, which is what makes the backward flow exact too."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from iofpl_jax.data.synthetic.randomness import log_uniform

Coordinates = Float[np.ndarray, "..."]
Matrix = Float[np.ndarray, "3 3"]


def project(matrix: Matrix, x: Coordinates, y: Coordinates) -> tuple[Coordinates, Coordinates]:
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()  # Python floats keep float32 arrays float32.
    if (g, h, i) == (0, 0, 1):
        return a * x + (b * y + c), d * x + (e * y + f)
    scale = 1 / (g * x + (h * y + i))
    return (a * x + (b * y + c)) * scale, (d * x + (e * y + f)) * scale


def translation(offset: np.ndarray) -> Matrix:
    return np.array([[1, 0, offset[0]], [0, 1, offset[1]], [0, 0, 1]], float)


def similarity(angle: float, scale: float) -> Matrix:
    cosine, sine = scale * math.cos(angle), scale * math.sin(angle)
    return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])


def about(centre: np.ndarray, matrix: Matrix) -> Matrix:
    return translation(centre) @ matrix @ translation(-centre)


def deformation(rng: Generator, amount: float, reach: float) -> Matrix:
    """Rotation, zoom, shear and perspective that move points `reach` from the origin by about amount × reach."""
    strengths = amount * np.clip(rng.normal(size=8), -2, 2)
    matrix = similarity(0.7 * strengths[0], math.exp(0.7 * strengths[1]))
    matrix[:2, :2] += 0.25 * strengths[2:6].reshape(2, 2)
    matrix[2, :2] = 0.15 * strengths[6:] / reach
    return matrix


@dataclass(frozen=True)
class Wave:
    """A displacement along one axis that depends only on the other, and so is undone by subtracting it."""

    amplitude: float = 0.0
    frequency: float = 0.0
    phase: float = 0.0

    @classmethod
    def random(cls, rng: Generator, largest: float, reach: float) -> "Wave":
        frequency = 2 * math.pi / (reach * log_uniform(rng, 0.7, 4))
        return cls(rng.random() * min(largest, 0.2 / frequency), frequency, rng.uniform(0, 2 * math.pi))

    def __call__(self, position: Coordinates) -> Coordinates | float:
        if not self.amplitude:
            return 0.0
        angle = self.frequency * position + self.phase
        return self.amplitude * (np.sin(angle) + 0.3 * np.sin(2.3 * angle))


@dataclass(frozen=True)
class Motion:
    """Two bending waves, then a homography."""

    homography: Matrix
    wave_x: Wave = Wave()
    wave_y: Wave = Wave()

    @property
    def is_still(self) -> bool:
        return np.array_equal(self.homography, np.eye(3))

    def forward(self, x: Coordinates, y: Coordinates) -> tuple[Coordinates, Coordinates]:
        x = x + self.wave_x(y)
        return project(self.homography, x, y + self.wave_y(x))

    def inverse(self, x: Coordinates, y: Coordinates) -> tuple[Coordinates, Coordinates]:
        x, y = project(np.linalg.inv(self.homography), x, y)
        y = y - self.wave_y(x)
        return x - self.wave_x(y), y

    def backwards(self, pace: float, jolt: np.ndarray) -> "Motion":
        """To the frame before: `pace` is 1 for a steady speed, and `jolt` is the camera's shake, in pixels."""
        undone = np.linalg.inv(self.homography)
        waves = (replace(wave, amplitude=-pace * wave.amplitude) for wave in (self.wave_x, self.wave_y))
        return Motion(translation(jolt) @ (np.eye(3) + pace * (undone - np.eye(3))), *waves)
