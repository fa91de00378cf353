"""Speeds that defeat a pyramid's usual guesses: large occluders, small darting things, leaps, and creeping."""

import dataclasses
import math

import numpy as np

from iofpl_jax.data.synthetic import atmosphere, camera
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import Matrix, Motion, about, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Layer
from iofpl_jax.data.synthetic.shapes import limb_shape, solid_shape
from iofpl_jax.io.images import Frame


def _hurried(layer: Layer, travel: np.ndarray) -> Layer:
    motion = layer.motion
    return dataclasses.replace(layer, motion=Motion(translation(travel) @ motion.homography))


class OccluderComposer(Composer):
    """A sky or a wall with hardly any texture, which large, fast things cover, uncover, or leave."""

    def layers(self) -> list[Layer]:
        rng, centre = self.rng, self.extent / 2
        self.speed = self.max_motion * log_uniform(rng, 0.03, 0.4)
        self.turn, self.step = self._camera()
        self.magnification = log_uniform(rng, 1, 5)
        sky, left = self._surface(np.zeros(3), centre, self.reach, bends=0), log_uniform(rng, 0.02, 0.3)
        layers = atmosphere.hazy([sky], np.clip(rng.uniform(0.1, 0.95) + rng.normal(0, 0.06, 3), 0, 1), left, left)

        self.magnification, self.restless = 1.0, 0.0
        if rng.random() < 0.6:
            layers.append(self._ground(0.0))
        layers += [self._object(0.1, self.reach * log_uniform(rng, 0.1, 0.5)) for _ in range(rng.integers(1, 5))]
        self.restless = 1.0
        return layers + [self._occluder() for _ in range(rng.integers(1, 3))]

    def frames(self, images: list[Image]) -> list[Frame]:
        return super().frames(camera.develop(self.rng, images) if self.rng.random() < 0.4 else images)

    def _occluder(self) -> Layer:
        rng = self.rng
        layer = self._object(0.5, self.reach * rng.uniform(0.4, 1.1))
        assert layer.shape is not None
        side, travel = len(layer.shape), self.max_motion * rng.uniform(0.4, 1.5) * direction(rng)
        shape = solid_shape(rng, side) if rng.random() < 0.5 else limb_shape(rng, side, rng.uniform(0.25, 0.7))
        streak = np.clip(rng.integers(2) * rng.uniform(0, 0.3) * travel, -15, 15)
        layer = dataclasses.replace(_hurried(layer, travel), shape=shape, streak=(streak[0], streak[1]))
        left = log_uniform(rng, 0.1, 1) if rng.random() < 0.4 else 1.0  # Like a dark coat.
        return atmosphere.hazy([layer], np.zeros(3), left, left)[0]


class DartComposer(Composer):
    """Balls and birds that move several times their own size, in a calm scene."""

    def layers(self) -> list[Layer]:
        rng = self.rng
        self.speed = self.dart = self.max_motion * log_uniform(rng, 0.01, 0.15)
        self.turn, self.step = self._camera()
        layers, self.restless = super().layers(), 0.0
        paint, alike = rng.random(3), rng.random() < 0.5
        for _ in range(rng.integers(4, 17)):
            radius = log_uniform(rng, 3, 12)
            layer = self._object(1, radius, centre=self.extent * rng.uniform(0.1, 0.9, 2))
            assert layer.shape is not None
            side = len(layer.shape)
            shape = limb_shape(rng, side, 1.0) if rng.random() < 0.6 else solid_shape(rng, side)
            travel = min(radius * rng.uniform(3, 12), 1.5 * self.max_motion) * direction(rng)
            layer = dataclasses.replace(_hurried(layer, travel), shape=shape)
            layers += atmosphere.hazy([layer], paint if alike else rng.random(3), 0.3, 0.3)
        return layers


class LeapComposer(Composer):
    """The camera rolls by up to 60°, zooms by up to 1.8, or pans by up to two thirds of the frame."""

    def _camera(self) -> tuple[Matrix, np.ndarray]:
        rng = self.rng
        self.speed *= 0.3
        turn, step = super()._camera()
        sign, kind = rng.choice([-1, 1]), rng.choice(["roll", "zoom", "pan"], p=[0.35, 0.2, 0.45])
        if kind == "pan":
            heading = direction(rng)
            return translation(rng.uniform(0.25, 0.67) * self.extent * heading / np.abs(heading).max()), step
        angle, scale = (math.radians(rng.uniform(10, 60)), 1.0) if kind == "roll" else (0.0, rng.uniform(1.2, 1.8))
        return about(self.extent * rng.uniform(0.3, 0.7, 2), similarity(sign * angle, scale**sign)) @ turn, step


class CreepComposer(Composer):
    """Everything moves by a fraction of a pixel. Other scenes make exact rest so likely that a model rounds to it."""

    def _camera(self) -> tuple[Matrix, np.ndarray]:
        self.speed = self.dart = min(self.max_motion, log_uniform(self.rng, 0.15, 1))
        self.max_motion = self.speed
        turn, step = super()._camera()
        return translation(self.speed * self.rng.uniform(0.3, 1) * direction(self.rng)) @ turn, step
