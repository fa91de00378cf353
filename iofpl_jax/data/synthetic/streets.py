"""Scenes from a car: a road, walls and fences that rush out of the frame, and things that stand on the ground."""

import dataclasses
import itertools

import cv2
import numpy as np
from jaxtyping import Float

from iofpl_jax.data.synthetic import atmosphere, camera
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import Matrix, about, similarity, translation
from iofpl_jax.data.synthetic.randomness import log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Layer
from iofpl_jax.io.images import Frame

Polygon = Float[np.ndarray, "corners 2"]

_SUBPIXEL_BITS = 4
_NEAREST = 1.5  # Nothing is drawn nearer than this. The lower edge of the frame is at one.


class StreetComposer(Composer):
    """A point `across` the road and `up` from it, in camera heights, is seen at `_seen(across, up, nearness)`."""

    def _camera(self) -> tuple[Matrix, np.ndarray]:
        rng = self.rng
        self.vanishing = self.extent * (rng.uniform(0.05, 0.95), rng.uniform(0.1, 0.6))
        self.drop = self.extent[1] - self.vanishing[1]  # From the horizon to the lower edge.
        if self.stereo:
            return np.eye(3), np.array([-self.speed, 0, 0])
        advance = min(0.3, 1.3 * self.max_motion / self.reach) * log_uniform(rng, 0.15, 1)
        steering = self.max_motion * log_uniform(rng, 0.01, 0.5) * rng.normal(0, (0.6, 0.15))
        turn = translation(steering) @ about(self.vanishing, similarity(rng.normal(0, 0.005), 1))
        return turn, -advance * np.append(self.vanishing + rng.normal(0, 0.04 * self.reach, 2), 1)

    def layers(self) -> list[Layer]:
        rng = self.rng
        self.magnification, self.shutter = 1.0, 0.0
        layers = [self._surface(np.array([0, 0, rng.uniform(0, 0.05)]), self.extent / 2, self.reach, bends=0)]
        layers += self._road()
        for side in (-1, 1):
            distances = np.sort([log_uniform(rng, 1, 6) for _ in range(rng.integers(1, 3))])[::-1]
            layers += [self._wall(side * distance) for distance in distances if rng.random() < 0.85]
        for nearness in np.sort([log_uniform(rng, 0.1, 1) for _ in range(rng.integers(2, 9))]):
            layers.append(self._standing(nearness))
        if self.traffic:
            layers += [self._vehicle(rng.uniform(0.1, 0.5)) for _ in range(rng.integers(1, 3))]
        if rng.random() < 0.3:
            left = log_uniform(rng, 0.25, 1)
            layers = [
                *atmosphere.hazy(layers, np.full(3, rng.uniform(0, 0.3)), left, left),
                atmosphere.glare(rng, self.extent),
            ]
        return layers

    def frames(self, images: list[Image]) -> list[Frame]:
        return super().frames(camera.develop(self.rng, images))

    def _seen(self, across: float, up: float, nearness: float) -> np.ndarray:
        return self.vanishing + self.drop * nearness * np.array([across, 1 - up])

    def _road(self) -> list[Layer]:
        """The ground, then a lane, pavements and markings on it."""
        rng, plane = self.rng, np.array([0, 1, -self.vanishing[1]]) / self.drop

        def strip(left: float, right: float, far: float, near: float) -> Polygon:
            corners = ((left, far), (right, far), (right, near), (left, near))
            return np.array([self._seen(across, 0, nearness) for across, nearness in corners])

        squash = np.diag([1, log_uniform(rng, 1, 3), 1])
        ground = self._slab(plane, [strip(-1000, 1000, 0.02, _NEAREST)], squash)
        lane = self._slab(plane, [strip(-rng.uniform(0.5, 4), rng.uniform(0.5, 3), 0.02, _NEAREST)], squash)
        layers = [ground, *atmosphere.hazy([lane], np.full(3, rng.uniform(0.2, 0.6)), log_uniform(rng, 0.2, 1), 1)]
        if rng.random() < 0.6:
            marks = []
            for across in rng.uniform(-3, 3, rng.integers(1, 4)):
                width, ends = log_uniform(rng, 0.04, 0.3), 1 / np.arange(1 / _NEAREST, 12, rng.uniform(0.3, 1.5))
                dashes = zip(ends[1::2], ends[::2], strict=False) if rng.random() < 0.5 else [(0.02, _NEAREST)]
                marks += [strip(across, across + width, *dash) for dash in dashes]
            layers.append(self._slab(plane, marks, squash))
        return layers

    def _wall(self, across: float) -> Layer:
        """Houses, a hedge or a fence along the road."""
        rng = self.rng
        plane = np.array([1, 0, -self.vanishing[0]]) / (across * self.drop)
        is_fence = rng.random() < 0.25
        height = rng.uniform(0.4, 1.3) if is_fence or rng.random() < 0.3 else rng.uniform(1.5, 7)

        def panel(near: float, far: float, bottom: float, top: float) -> Polygon:
            corners = ((bottom, near), (bottom, far), (top, far), (top, near))
            return np.array([self._seen(across, up, 1 / depth) for up, depth in corners])

        start = 1 / _NEAREST if rng.random() < 0.7 else rng.uniform(1, 3)
        end = start + log_uniform(rng, 1.5, 15)
        if is_fence:
            spacing, filled = log_uniform(rng, 0.04, 0.3), rng.uniform(0.2, 0.7)
            panels = [panel(depth, depth + filled * spacing, 0, height) for depth in np.arange(start, end, spacing)]
            panels += [panel(start, end, up * height, (up + 0.06) * height) for up in (0.1, 0.9)]
        else:
            depths = np.geomspace(start, end, rng.integers(2, 9))
            panels = [panel(a, b, 0, height * rng.uniform(0.6, 1.3)) for a, b in itertools.pairwise(depths)]
        return self._slab(plane, panels, np.diag([log_uniform(rng, 1, 2), 1, 1]))

    def _slab(self, plane: np.ndarray, polygons: list[Polygon], squash: Matrix) -> Layer:
        """Part of a plane, whose texture grows as it comes nearer."""
        layer = self._surface(plane, self.vanishing, self.reach, bends=0)
        margin = 0.15 * self.extent.max() + (self.speed if self.stereo else 0)
        corners = np.concatenate(polygons).clip(-margin, self.extent + margin)
        origin, side = np.floor(corners.min(0)), int(np.ptp(corners, axis=0).max()) + 3
        shape = np.zeros((side, side), np.uint8)
        for polygon in polygons:
            points = np.rint((polygon - origin) * 2**_SUBPIXEL_BITS).astype(np.int32)
            cv2.fillConvexPoly(shape, points, 255, cv2.LINE_AA, _SUBPIXEL_BITS)

        steepest = np.abs(plane[:2]) @ (np.maximum(self.vanishing, self.extent - self.vanishing) + margin)
        perspective = np.eye(3)
        perspective[2, :2] = 0.8 * plane[:2] / steepest
        to_texture = layer.to_texture @ about(self.vanishing, squash @ perspective)
        return dataclasses.replace(layer, shape=shape, to_shape=translation(-origin), to_texture=to_texture)

    def _standing(self, nearness: float) -> Layer:
        """A parked car, a tree or a post; some keep pace with the camera, or come towards it."""
        rng = self.rng
        size, across = log_uniform(rng, 0.4, 2), rng.choice([-1, 1]) * rng.uniform(0.5, 2 + 1 / nearness)
        centre, radius = self._seen(across, 0.6 * size, nearness), max(float(size * nearness * self.drop), 4)
        restless, self.restless = self.restless, 0.15 * self.restless
        drives = not self.stereo and size < 1 and rng.random() < 0.25
        layer = self._object(nearness * (rng.uniform(-0.3, 1.6) if drives else 1), radius, centre=centre)
        self.restless = restless
        return layer
