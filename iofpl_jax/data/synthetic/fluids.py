"""Scenes from a laboratory: particles or dye in a swirling flow, which has no edges and hides nothing."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from jaxtyping import Float, Float32
from numpy.random import Generator

from iofpl_jax.data.synthetic import textures
from iofpl_jax.data.synthetic.motion import Coordinates
from iofpl_jax.data.synthetic.randomness import change_of_pace, direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Shot, View

_WAVES = 20
_MARGIN = 24  # Particles drift in from this far outside the frame.


@dataclass(frozen=True)
class Swirl:
    """A chain of wavy shears. Each moves points along its own crests, so subtracting it undoes it."""

    wave_vectors: Float[np.ndarray, "waves 2"]
    displacements: Float[np.ndarray, "waves 2"]
    phases: Float[np.ndarray, "waves"]
    drift: Float[np.ndarray, "2"]

    @classmethod
    def random(cls, rng: Generator) -> "Swirl":
        shortest = log_uniform(rng, 14, 200)
        lengths = shortest * (600 / shortest) ** rng.random(_WAVES)
        amplitudes = lengths ** rng.uniform(0.2, 1.2) * rng.random(_WAVES)
        frequencies = 2 * math.pi / lengths
        speed, strain = (np.linalg.norm(values) / math.sqrt(2) for values in (amplitudes, amplitudes * frequencies))
        amplitudes *= min(log_uniform(rng, 0.4, 6) / speed, 0.2 / strain)
        angles = rng.uniform(0, math.pi) + rng.choice([0.1, 3, 3]) * rng.normal(size=_WAVES)  # Layers, or eddies.
        across, along = np.array([np.cos(angles), np.sin(angles)]), np.array([-np.sin(angles), np.cos(angles)])
        drift = rng.integers(2) * log_uniform(rng, 0.3, 8) * direction(rng)
        return cls((frequencies * across).T, (amplitudes * along).T, rng.uniform(0, 2 * math.pi, _WAVES), drift)

    def at(self, pace: float) -> "Swirl":
        return replace(self, displacements=pace * self.displacements, drift=pace * self.drift)

    def forward(self, x: Coordinates, y: Coordinates) -> tuple[Coordinates, Coordinates]:
        x, y = self._sheared(x, y, 1)
        return x + float(self.drift[0]), y + float(self.drift[1])

    def inverse(self, x: Coordinates, y: Coordinates) -> tuple[Coordinates, Coordinates]:
        return self._sheared(x - float(self.drift[0]), y - float(self.drift[1]), -1)

    def _sheared(self, x: Coordinates, y: Coordinates, sign: int) -> tuple[Coordinates, Coordinates]:
        waves = np.column_stack([self.wave_vectors, sign * self.displacements, self.phases])
        for kx, ky, dx, dy, phase in waves[::sign].tolist():  # Python floats keep float32 arrays float32.
            height = np.sin(kx * x + ky * y + phase)
            x, y = x + dx * height, y + dy * height
        return x, y


def shoot(rng: Generator, size: tuple[int, int], bank: int, past: Generator | None) -> Shot:
    """With `past`, also the frame before."""
    swirl = Swirl.random(rng)
    earlier = [(swirl.at(change_of_pace(past)), past)] if past else []
    y, x = np.indices(size, np.float32)
    forward, backward = np.stack(swirl.forward(x, y)), np.stack(swirl.inverse(x, y))
    if rng.random() < 0.7:
        images = _particles(rng, size, swirl, earlier)
    else:
        images = _dye(rng, bank, [np.stack([x, y]), backward, *(np.stack(old.forward(x, y)) for old, _ in earlier)])
    owner = np.zeros(size, np.uint8)
    return Shot(View(images[0], forward, owner), View(images[1], backward, owner), images[2] if past else None)


def _dye(rng: Generator, bank: int, origins: list[Float32[np.ndarray, "2 height width"]]) -> list[Image]:
    texture = textures.texture(bank, int(rng.integers(textures.BANK_SIZE))).astype(np.float32)
    texture = (texture - 128) * (log_uniform(rng, 0.05, 0.25) / 40) + rng.uniform(0.25, 0.65)
    scale = log_uniform(rng, 0.5, 1.2)
    return [cv2.remap(texture, *(scale * xy + 0.3), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT) for xy in origins]


def _particles(
    rng: Generator, size: tuple[int, int], swirl: Swirl, earlier: list[tuple[Swirl, Generator]]
) -> list[Image]:
    """Spots that keep their shape, and brighten or fade as they cross the sheet of light."""
    extent = np.array(size[::-1]) + 2 * _MARGIN
    count = int(log_uniform(rng, 0.01, 0.2) * extent.prod())
    x, y = (extent * rng.random((count, 2)) - _MARGIN).T
    deviations = log_uniform(rng, 0.35, 1.2) * np.exp(rng.uniform(0, 0.25) * rng.uniform(-1, 1, count))
    depths, crossing = rng.uniform(-1, 1, count) * rng.uniform(0.3, 2), rng.integers(2) * log_uniform(rng, 0.02, 0.4)
    peak, floor, is_negative = log_uniform(rng, 0.25, 1.2), rng.integers(2) * rng.uniform(0, 0.2), rng.random() < 0.15

    depths = depths + crossing * rng.normal(size=count)

    def image(places: tuple[Coordinates, Coordinates], sinking: np.ndarray | float) -> Image:
        grey = floor + _spots(size, *places, deviations, peak * np.exp(-((depths + crossing * sinking) ** 2)))
        return cv2.merge([np.float32(1 - grey if is_negative else grey)] * 3)

    pair = [image((x, y), 0.0), image(swirl.forward(x, y), rng.normal(size=count))]
    return pair + [image(old.inverse(x, y), past.normal(size=count)) for old, past in earlier]


def _spots(
    size: tuple[int, int], x: Coordinates, y: Coordinates, deviations: np.ndarray, peaks: np.ndarray
) -> Float[np.ndarray, "height width"]:
    reach = math.ceil(2.7 * deviations.max(initial=0))

    def profile(centres: Coordinates, limit: int) -> tuple[np.ndarray, np.ndarray]:
        pixels = np.rint(centres).astype(int)[:, None] + np.arange(-reach, reach + 1)
        values = np.exp(-0.5 * np.square((pixels - centres[:, None]) / deviations[:, None]))
        return pixels.clip(0, limit - 1), values * ((pixels >= 0) & (pixels < limit))

    (rows, down), (columns, across) = profile(y, size[0]), profile(x, size[1])
    indices = rows[:, :, None] * size[1] + columns[:, None]
    values = (peaks[:, None] * down)[:, :, None] * across[:, None]
    return np.bincount(indices.ravel(), values.ravel(), size[0] * size[1]).reshape(size)
