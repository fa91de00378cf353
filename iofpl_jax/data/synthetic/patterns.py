"""Scenes that leave the motion open: exact repeats, flat colour, nothing moving. The truth is the shortest motion."""

import math

import cv2
import numpy as np
from jaxtyping import UInt8

from iofpl_jax.data.synthetic import camera
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import Motion, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Layer
from iofpl_jax.io.images import Frame


class PatternComposer(Composer):
    def layers(self) -> list[Layer]:
        rng = self.rng
        kind = rng.choice(["repeating", "flat", "still"], p=[0.6, 0.2, 0.2])
        self.turn, self.step, self.shutter, self.flicker = np.eye(3), np.zeros(3), 0.0, 0.0
        if kind == "still":
            self.restless = 0.0
            return super().layers()
        backdrop = self._repeating() if kind == "repeating" else self._flat()
        count = 0 if self.stereo or rng.random() < 0.7 else rng.integers(1, 4)
        self.restless = 1.0
        return [backdrop, *(self._object(1, self.reach * log_uniform(rng, 0.1, 0.5)) for _ in range(count))]

    def frames(self, images: list[Image]) -> list[Frame]:
        return camera.photograph(self.rng, images, flawless=self.rng.random() < 0.5)

    def _flat(self) -> Layer:
        rng = self.rng
        colours = np.zeros((2, 3, 4), np.float32)
        colours[..., 3] = np.clip(rng.uniform(-0.2, 1.1) + rng.choice([0, 0.2]) * rng.normal(size=3), 0, 1)
        return Layer(Motion(np.eye(3)), np.zeros((2, 2, 3), np.uint8), np.diag([0.0, 0, 1]), colours)

    def _repeating(self) -> Layer:
        """Moves by less than half of the way to its nearest copy."""
        rng, size = self.rng, log_uniform(self.rng, 3, 32)
        # A period that divides a level's stride gives all its cells the same features, so those come more often.
        half = 2 ** round(math.log2(size)) if size % 1 < 0.35 else round(size)
        kind = rng.choice(["chequers", "stripes", "tiles"], p=[0.35, 0.2, 0.45])
        angle = 0.0 if self.stereo or rng.random() < 0.5 else rng.uniform(0, 2 * math.pi)
        to_pattern = similarity(angle, 1 if rng.random() < 0.5 else rng.uniform(0.8, 1.2))

        heading = np.array([rng.choice([-1.0, 1.0]), 0]) if kind == "stripes" else direction(rng)
        heading = np.array([-1.0, 0]) if self.stereo else heading
        halfway = half / np.abs(heading).sum() if kind == "chequers" else half / np.abs(heading).max()
        shift = np.linalg.solve(to_pattern[:2, :2], rng.uniform(0, 0.85) * halfway * heading)

        repeats = int(1.2 * self.reach / half) + 4
        texture = np.tile(self._tile(kind, half), (repeats, repeats, 1))
        middle = len(texture) // 2 + rng.integers(-half, half, 2)
        colours = self._colours()
        if rng.random() < 0.5:  # Black and white, or nearly.
            colours[:] = np.column_stack([np.full((3, 3), rng.uniform(0.6, 1.1) / 765), np.zeros(3)])
        to_texture = translation(middle) @ to_pattern @ translation(-(self.extent // 2))
        return Layer(Motion(translation(shift)), texture, to_texture, colours)

    def _tile(self, kind: str, half: int) -> UInt8[np.ndarray, "period period 3"]:
        rng = self.rng
        y, x = np.indices((2 * half, 2 * half))
        grey: np.ndarray
        if kind == "chequers":
            grey = (x < half) ^ (y < half)
        elif kind == "stripes":
            grey = x < 2 * half * rng.uniform(0.2, 0.8) if rng.random() < 0.6 else 0.5 + np.sin(np.pi * x / half) / 2
        elif rng.random() < 0.6:  # Dots, or a grid.
            distance = np.linalg.norm([x - half, y - half], rng.choice([2, np.inf]), axis=0)
            grey = np.clip(half * rng.uniform(0.3, 0.85) - distance, 0, 1)
        else:
            grey = cv2.resize(rng.random((4, 4)), x.shape, interpolation=cv2.INTER_AREA)
        grey = 1 - grey if rng.random() < 0.5 else grey
        return np.dstack([np.uint8(255 * grey)] * 3)
