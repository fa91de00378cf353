"""Easy scenes, which a small model learns in minutes: mottled textures, solid things, and small ones that dart past."""

import dataclasses

import numpy as np

from iofpl_jax.data.synthetic import camera, textures
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import Motion, about, deformation, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Layer
from iofpl_jax.data.synthetic.shapes import solid_shape
from iofpl_jax.io.images import Frame

_TEXTURES = 32
_SMALL_RADII = (7.0, 12.0)
_SMALL_SPEEDS = (6.0, 11.0)  # Against the background, in pixels.


class SpriteComposer(Composer):
    def layers(self) -> list[Layer]:
        rng = self.rng
        pan = self._travel(0, self.max_motion)
        layers = [self._moving(self.extent / 2, pan)]
        for _ in range(rng.integers(1, 3)):
            layers.append(self._sprite(self.reach * rng.uniform(0.4, 0.7), pan + self._travel(0, self.max_motion / 3)))
        for _ in range(rng.integers(1, 4)):
            layers.append(self._sprite(rng.uniform(*_SMALL_RADII), pan + self._travel(*_SMALL_SPEEDS)))
        return layers

    def frames(self, images: list[Image]) -> list[Frame]:
        return camera.photograph(self.rng, images, flawless=True)

    def _travel(self, least: float, most: float) -> np.ndarray:
        return self.rng.uniform(least, most) * (np.array([-1, 0]) if self.stereo else direction(self.rng))

    def _sprite(self, radius: float, travel: np.ndarray) -> Layer:
        rng, side = self.rng, int(2 * radius) + 5
        centre = self.extent * rng.uniform(0.15, 0.85, 2) - travel / 2  # So that both frames show it.
        to_shape = translation(np.full(2, side / 2)) @ similarity(rng.uniform(0, 2 * np.pi), 1) @ translation(-centre)
        return dataclasses.replace(self._moving(centre, travel), shape=solid_shape(rng, side), to_shape=to_shape)

    def _moving(self, centre: np.ndarray, travel: np.ndarray) -> Layer:
        rng = self.rng
        bend = np.eye(3) if self.stereo else about(centre, deformation(rng, 0.04, self.reach))
        texel = similarity(rng.uniform(0, 2 * np.pi), log_uniform(rng, 0.7, 1.3))
        mixing = np.eye(3) * 0.18 / 40
        colours = np.column_stack([mixing, rng.uniform(0.3, 0.7, 3) - 128 * mixing.sum(1)])
        return Layer(
            Motion(translation(travel) @ bend),
            textures.mottled(self.bank, int(rng.integers(_TEXTURES))),
            translation(rng.uniform(0, textures.SIZE, 2)) @ texel @ translation(-centre),
            np.stack([colours] * 2).astype(np.float32),
        )
