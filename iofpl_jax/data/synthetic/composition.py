"""Chooses a scene: which layers it has, what they look like, and how they move.

Every surface is a plane in front of one moving camera, so nearer things show more parallax. Objects may
also move, turn and bend on their own. Stereo is the case of a camera that only steps to the right.
"""

import dataclasses
import math

import numpy as np
from numpy.random import Generator

from iofpl_jax.data.synthetic import camera, textures
from iofpl_jax.data.synthetic.motion import Matrix, Motion, Wave, about, deformation, project, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Image, Layer
from iofpl_jax.data.synthetic.shapes import random_shape, solid_shape
from iofpl_jax.io.images import Frame


class Composer:
    def __init__(
        self, rng: Generator, size: tuple[int, int], max_motion: float, bank: int, stereo: bool, traffic: bool
    ) -> None:
        self.rng, self.bank, self.stereo, self.traffic = rng, bank, stereo, traffic
        self.extent = np.array(size[::-1], float)
        self.reach = float(np.linalg.norm(self.extent)) / 2
        self.max_motion = max_motion
        # Most scenes move by a good share of the limit; the rest reach down to fractions of a pixel.
        self.speed = max_motion * log_uniform(rng, 0.12 if stereo or rng.random() < 0.65 else 0.015, 1)

        self.palette = rng.uniform(0.2, 0.7) + rng.normal(0, 0.04, 3)
        self.variety = log_uniform(rng, 0.08, 0.32)
        self.contrast = log_uniform(rng, 0.45, 1.5)
        if traffic:  # In harsh light, things differ more within themselves than from each other.
            self.variety, self.contrast = self.variety / 2, rng.uniform(1, 2)
        self.shutter = rng.uniform(0.1, 0.5) if not stereo and rng.random() < 0.12 else 0.0
        self.flicker = log_uniform(rng, 0.005, 0.08) if rng.random() < 0.3 else 0.0
        self.restless = 0.0 if stereo else float(rng.choice([0, 0.3, 1], p=[0.2, 0.3, 0.5]))
        # In half of the scenes, small things dart about however calm the rest is.
        self.dart = max_motion if rng.random() < 0.5 else min(max_motion, 3 * self.speed)
        self.turn, self.step = self._camera()
        self.magnification, self.longest_streak = 1.0, 9.0

    def layers(self) -> list[Layer]:
        """From back to front."""
        rng, centre = self.rng, self.extent / 2
        far = rng.uniform(0, 0.3)
        layers = [self._surface(self._plane(centre, far, self.reach), centre, self.reach, bends=0.15)]
        layers += [self._ground(far) for _ in range(rng.choice(3, p=[0.45, 0.4, 0.15]))]

        count = 0 if rng.random() < 0.04 else round(log_uniform(rng, 2, 12) * (self.reach / 115) ** 0.7)
        for nearness in np.sort(rng.uniform(far + 0.1, 1, min(count, 200))):
            layers.append(self._object(nearness, self.reach * log_uniform(rng, 0.12, 0.8)))
        if self.traffic:
            layers += [self._vehicle(far + rng.uniform(0, 0.4)) for _ in range(rng.integers(2, 6))]
        if not self.stereo and self.restless:
            layers += [self._object(1, log_uniform(rng, 6, 32), fast=True) for _ in range(rng.integers(5))]
            if rng.random() < 0.15:
                shadow = self._object(far, self.reach * log_uniform(rng, 0.3, 0.8))
                tint = np.zeros_like(shadow.colours)
                tint[..., 3] = rng.random() < 0.2
                shadow = dataclasses.replace(shadow, colours=tint, opacity=rng.uniform(0.1, 0.5))
                layers.insert(rng.integers(1, len(layers) + 1), shadow)
        return layers

    def frames(self, images: list[Image]) -> list[Frame]:
        """What the camera makes of the drawn layers."""
        return camera.photograph(self.rng, images)

    def _camera(self) -> tuple[Matrix, np.ndarray]:
        """The homography of things at infinity, and the epipole scaled by the camera's step."""
        rng, speed = self.rng, self.speed
        if self.stereo:
            return np.eye(3), np.array([-speed, 0, 0])
        kind = rng.choice(["still", "free", "driving"], p=[0.12, 0.58, 0.3])
        if kind == "still":
            return np.eye(3), np.zeros(3)
        shake = speed * (log_uniform(rng, 0.02, 0.5) if kind == "driving" else rng.uniform(0.05, 0.8))
        bend = deformation(rng, min(0.2, shake * rng.random() / self.reach), self.reach)
        # A pan may be far faster than anything within the scene.
        pan = self.max_motion if kind == "free" and rng.random() < 0.35 else shake
        turn = translation(pan * rng.random() * direction(rng) * self.extent / self.extent.max()) @ about(
            self.extent / 2, bend
        )
        if kind == "free":
            return turn, np.append(speed * rng.uniform(0, 0.8) * direction(rng), 0)
        focus = self.extent * rng.uniform(-0.4, 1.4, 2)
        advance = min(0.28, 1.2 * speed / self.reach) * rng.choice([-1, 1])
        return turn, advance * np.append(focus, 1)

    def _plane(self, centre: np.ndarray, nearness: float, reach: float) -> np.ndarray:
        """Inverse depth as a linear function of (x, y, 1), slanted but positive within `reach`."""
        slope = nearness * self.rng.uniform(0, 0.4) / max(reach, self.reach / 2) * direction(self.rng)
        return np.append(slope, nearness - slope @ centre)

    def _ground(self, far: float) -> Layer:
        """A floor or a wall: a half plane that comes nearer with the distance from its horizon."""
        rng = self.rng
        normal = direction(rng) if rng.random() < 0.5 else np.array([rng.normal(0, 0.05), 1])
        normal /= np.linalg.norm(normal)
        anchor = self.extent * rng.uniform(0.25, 0.75, 2)
        depth = np.maximum(normal * (self.extent - anchor), -normal * anchor).sum()  # To the farthest corner.
        slope = normal * rng.uniform(0.4, 1.2) / max(depth, 0.8 * self.reach)
        layer = self._surface(np.append(slope, far - slope @ anchor), anchor, self.reach, bends=0.1)
        # One edge of a filled square is the horizon; the other three lie far outside the frame.
        axes = np.array([[normal[1], -normal[0], 0], [*normal, 0], [0, 0, 1]]) @ translation(-anchor)
        side = int(3 * self.reach)
        to_shape = translation(np.array([side / 2, 0])) @ np.diag([0.5, 1, 1]) @ axes
        return dataclasses.replace(layer, shape=np.full((side, side), 255, np.uint8), to_shape=to_shape)

    def _object(self, nearness: float, radius: float, fast: bool = False, centre: np.ndarray | None = None) -> Layer:
        rng = self.rng
        centre = self.extent * rng.uniform(-0.05, 1.05, 2) if centre is None else centre
        own = np.eye(3)
        moves = fast or rng.random() < self.restless
        if moves:
            travel = min(self.dart, 3 * radius) if fast else self.speed
            bend = deformation(rng, min(0.22, self.speed * rng.uniform(0, 0.5) / radius), max(radius, self.reach))
            own = translation(travel * rng.uniform(0.2 * fast, 1) * direction(rng)) @ about(centre, bend)
        layer = self._surface(self._plane(centre, nearness, radius), centre, radius, 0.4 if moves else 0.15, own)

        side = int(2 * radius) + 5
        angle = (
            rng.uniform(0, 2 * math.pi) if rng.random() < 0.6 else rng.integers(4) * math.pi / 2 + rng.normal(0, 0.04)
        )
        to_shape = translation(np.full(2, side / 2)) @ similarity(angle, 1) @ translation(-centre)
        return dataclasses.replace(layer, shape=random_shape(rng, side), to_shape=to_shape)

    def _vehicle(self, nearness: float) -> Layer:
        """A long, glossy thing that slides along its own lines, so that its middle seems to stand still."""
        rng = self.rng
        centre, radius = self.extent * rng.uniform(0.1, 0.9, 2), self.reach * log_uniform(rng, 0.08, 0.6)
        angle = rng.normal(0, 0.1) + math.pi * (rng.integers(2) if rng.random() < 0.7 else 2 * rng.random())
        to_own_axes = similarity(-angle, 1) @ translation(-centre)
        travel = min(self.max_motion, 1.3 * radius) * rng.uniform(0.1, 1)
        bend = about(centre, deformation(rng, rng.uniform(0, 0.08), self.reach))
        plane = self._plane(centre, nearness, radius)
        body = self._surface(plane, centre, radius, 0.1, translation(travel * to_own_axes[0, :2]) @ bend)

        reflection = None
        if rng.random() < 0.6:
            reflection = self._surface(plane, centre, radius, 0.5)
            mixing = reflection.colours[..., :3] * rng.uniform(0.15, 0.7)
            reflection = dataclasses.replace(reflection, colours=np.dstack([mixing, -128 * mixing.sum(-1)]))

        side, texel = int(2 * radius) + 5, log_uniform(rng, 0.4, 1.5)
        lengthwise = np.diag([texel / log_uniform(rng, 1, 5), texel, 1]) @ to_own_axes
        return dataclasses.replace(
            body,
            to_texture=translation(rng.uniform(0, textures.SIZE, 2)) @ lengthwise,
            shape=solid_shape(rng, side),
            to_shape=translation(np.full(2, side / 2)) @ np.diag([1, rng.uniform(1, 2), 1]) @ to_own_axes,
            reflection=reflection,
        )

    def _surface(
        self, plane: np.ndarray, centre: np.ndarray, reach: float, bends: float, own: Matrix | None = None
    ) -> Layer:
        rng = self.rng
        homography = self.turn @ (np.eye(3) + np.outer(self.step, plane)) @ (np.eye(3) if own is None else own)
        travel = np.subtract(project(homography, *centre), centre)
        waves = []
        if rng.random() < bends:
            largest = 0.15 * float(np.linalg.norm(travel))
            waves = [Wave.random(rng, largest, reach) for _ in range(1 if self.stereo else 2)]

        angle = rng.uniform(0, 2 * math.pi) if rng.random() < 0.6 else rng.normal(0, 0.05)
        scale = log_uniform(rng, 0.3, 1.3) / self.magnification
        texel = similarity(angle, scale) @ np.diag([1, log_uniform(rng, 0.7, 1.3), 1])
        streak = np.clip(self.shutter * travel, -self.longest_streak, self.longest_streak)
        return Layer(
            Motion(homography, *waves),
            textures.texture(self.bank, int(rng.integers(textures.BANK_SIZE))),
            translation(rng.uniform(0, textures.SIZE, 2)) @ texel @ translation(-centre),
            self._colours(),
            streak=(streak[0], streak[1]),
        )

    def _colours(self) -> np.ndarray:
        rng = self.rng
        mean = np.clip(
            self.palette + self.variety * (rng.normal() + rng.uniform(0, 0.7) * rng.normal(size=3)), 0.04, 0.96
        )
        deviation = self.contrast * (
            log_uniform(rng, 0.005, 0.04) if rng.random() < 0.2 else log_uniform(rng, 0.04, 0.22)
        )
        mixing = (np.eye(3)[rng.permutation(3)] + rng.normal(0, 0.1, (3, 3))) * rng.choice([-1, 1]) * deviation / 40
        colours = np.column_stack([mixing, mean - 128 * mixing.sum(1)])
        return np.stack([colours, colours * (1 + self.flicker * rng.normal())]).astype(np.float32)
