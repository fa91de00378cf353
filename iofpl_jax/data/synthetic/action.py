"""Scenes as in a film: close, fast, jointed figures, through haze and smoke, blurred by motion and by the lens."""

import dataclasses
import math

import numpy as np

from iofpl_jax.data.synthetic import atmosphere, camera
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import Matrix, about, deformation, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Layer
from iofpl_jax.data.synthetic.shapes import limb_shape
from iofpl_jax.io.images import Frame


class ActionComposer(Composer):
    def layers(self) -> list[Layer]:
        rng, centre = self.rng, self.extent / 2
        self.speed = self.max_motion * log_uniform(rng, 0.15, 1)
        self.turn, self.step = self._camera()
        self.magnification, self.longest_streak = log_uniform(rng, 0.9, 1.8), 15
        self.contrast = rng.uniform(0.8, 1.8)
        self.shutter = rng.uniform(0.15, 0.5) if not self.stereo and rng.random() < 0.4 else 0.0

        far = rng.uniform(0, 0.3)
        layers = [self._surface(self._plane(centre, far, self.reach), centre, self.reach, bends=0.15)]
        if rng.random() < 0.6:
            layers.append(self._ground(far))
        for nearness in np.sort(rng.uniform(far, 0.7, rng.integers(5))):
            layers.append(self._object(nearness, self.reach * log_uniform(rng, 0.15, 0.9)))
        scenery = len(layers)
        for nearness in np.sort(rng.uniform(0.5, 1, rng.integers(1, 4))):
            layers += self._figure(nearness)

        if rng.random() < 0.3:
            defocus, blurred = log_uniform(rng, 0.8, 3), slice(scenery) if rng.random() < 0.6 else slice(scenery, None)
            layers[blurred] = [dataclasses.replace(layer, defocus=defocus) for layer in layers[blurred]]
        return self._in_air(layers)

    def frames(self, images: list[Image]) -> list[Frame]:
        return super().frames(camera.develop(self.rng, images))

    def _in_air(self, layers: list[Layer]) -> list[Layer]:
        rng = self.rng
        colour = np.clip(rng.uniform(0.1, 0.95) + rng.normal(0, 0.04, 3), 0, 1)
        if rng.random() < 0.35:
            layers = atmosphere.hazy(layers, colour, log_uniform(rng, 0.15, 0.8), rng.uniform(0.4, 1))
        if rng.random() < 0.3:
            drift = self.turn @ translation(self.speed * rng.uniform(0, 0.7) * self._heading())
            layers.insert(rng.integers(1, len(layers) + 1), atmosphere.smoke(rng, self.extent, colour, drift))
        return layers

    def _heading(self) -> np.ndarray:
        return np.array([-1.0, 0]) if self.stereo else direction(self.rng)

    def _figure(self, nearness: float) -> list[Layer]:
        """A trunk with limbs of one or two parts, each of which turns about its joint."""
        rng = self.rng
        centre, radius = self.extent * rng.uniform(0.05, 0.95, 2), self.reach * log_uniform(rng, 0.1, 0.65)
        plane, lively = self._plane(centre, nearness, radius), 0.0 if self.stereo else self.speed
        bend = deformation(rng, min(0.2, lively * rng.uniform(0, 0.4) / radius), max(radius, self.reach))
        own = translation(lively * rng.random() * direction(rng)) @ about(centre, bend)
        skin = self._surface(plane, centre, radius, 0)
        slender = log_uniform(rng, 0.06, 0.45)

        def part(start: np.ndarray, end: np.ndarray, girth: float, motion: Matrix) -> Layer:
            middle, (dx, dy) = (start + end) / 2, end - start
            side = int(1.25 * math.hypot(dx, dy)) + 7
            layer = self._surface(plane, middle, side / 2, 0.4, motion)
            if rng.random() < 0.75:
                layer = dataclasses.replace(layer, texture=skin.texture, colours=skin.colours)
            to_shape = translation(np.full(2, side / 2)) @ similarity(-math.atan2(dy, dx), 1) @ translation(-middle)
            return dataclasses.replace(layer, shape=limb_shape(rng, side, girth), to_shape=to_shape)

        spine = radius * direction(rng)
        parts = [part(centre - spine, centre + spine, rng.uniform(0.35, 0.9), own)]
        for _ in range(rng.integers(2, 6)):
            joint, motion, heading = centre + spine * rng.uniform(-0.9, 0.9), own, direction(rng)
            for _ in range(rng.integers(1, 3)):
                length = radius * rng.uniform(0.6, 1.4)
                swing = np.clip(rng.normal(0, 0.35 * lively / length), -0.45, 0.45)
                motion, end = motion @ about(joint, similarity(swing, 1)), joint + length * heading
                parts.insert(len(parts) * rng.integers(2), part(joint, end, slender * rng.uniform(0.6, 1.5), motion))
                joint, heading = end, similarity(rng.normal(0, 0.8), 1)[:2, :2] @ heading
        return parts
