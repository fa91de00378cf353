"""Scenes full of furniture: plates and thin rods in a few flat shades, most of them slow and some very fast."""

import dataclasses
import itertools

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from numpy.random import Generator

from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import about, deformation, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Layer
from iofpl_jax.data.synthetic.shapes import Coverage

Box = Float[np.ndarray, "3 2"]  # From and to, along each axis.


class ClutterComposer(Composer):
    def layers(self) -> list[Layer]:
        rng, centre = self.rng, self.extent / 2
        self.shutter = 0.0
        layers = [self._surface(self._plane(centre, 0.1, self.reach), centre, self.reach, bends=0.05)]
        if rng.random() < 0.4:
            layers.append(self._ground(0.1))
        count = round(log_uniform(rng, 3, 10) * (self.reach / 115) ** 0.7)
        return layers + [self._piece(nearness) for nearness in np.sort(rng.uniform(0.1, 1, min(count, 200)))]

    def _piece(self, nearness: float) -> Layer:
        rng = self.rng
        centre, radius = self.extent * rng.uniform(0, 1, 2), self.reach * log_uniform(rng, 0.12, 0.8)
        travel = 0.0 if self.stereo else 0.55 * self.max_motion * rng.random() ** 2
        bend = deformation(rng, min(0.15, travel * rng.uniform(0, 0.5) / radius), max(radius, self.reach))
        own = translation(travel * direction(rng)) @ about(centre, bend)
        layer = self._surface(self._plane(centre, nearness, radius), centre, radius, 0, own)

        side = int(2 * radius) + 5
        shape, shades = _drawn(rng, _framework(rng), side)
        angle = rng.normal(0, 0.1) if rng.random() < 0.6 else rng.uniform(0, 2 * np.pi)
        to_shape = translation(np.full(2, side / 2)) @ similarity(angle, 1) @ translation(-centre)
        layer = dataclasses.replace(layer, shape=shape, to_shape=to_shape)
        if rng.random() < 0.25:
            return layer
        grain = cv2.resize(layer.texture, (side, side)) / 128.0 - 1
        texture = np.clip(shades * (1 + rng.integers(2) * rng.uniform(0, 0.6) * grain), 0, 255).astype(np.uint8)
        colours = np.stack([np.eye(3, 4, dtype=np.float32) / 255] * 2)
        return dataclasses.replace(layer, texture=texture, to_texture=to_shape, colours=colours)


def _framework(rng: Generator) -> list[Box]:
    """A plate, with legs below it and rods or further plates above, within [−1, 1]³."""
    girth, (width, depth) = log_uniform(rng, 0.015, 0.09), rng.uniform(0.3, 0.7, 2)
    level, top = rng.uniform(-0.3, 0.3), rng.uniform(0.5, 1)

    def box(x: tuple[float, float], y: tuple[float, float], z: tuple[float, float]) -> Box:
        return np.array([x, y, z]) + np.array([-girth, girth])

    across, along = (-width, width), (-depth, depth)
    boxes = [box((x, x), (-1, level), (z, z)) for z in along for x in across if rng.random() < 0.85]
    boxes += [box(across, (-0.6, -0.6), (z, z)) for z in along if rng.random() < 0.3]
    boxes.append(box(across, (level - rng.uniform(0, 0.15), level), along))
    back = (-depth, -depth)
    if rng.random() < 0.8:
        boxes += [box((x, x), (level, top), back) for x in np.linspace(*across, rng.integers(2, 7))]
        boxes.append(box(across, (rng.uniform(level - 0.3, top), top), back))
    if rng.random() < 0.3:
        boxes += [box((x, x), (level + 0.3, level + 0.3), along) for x in across]
    return boxes


def _drawn(rng: Generator, boxes: list[Box], side: int) -> tuple[Coverage, UInt8[np.ndarray, "side side 3"]]:
    """The outline and the shades in a parallel projection. Each box has one of two colours, lit by its faces' axes."""
    turn, tilt = rng.uniform(0, 2 * np.pi), rng.uniform(0.1, 0.7)
    view = np.array([[np.cos(turn), 0, np.sin(turn)], [-np.sin(turn) * tilt, -0.9, np.cos(turn) * tilt]])
    paints = [log_uniform(rng, 8, 255) * np.exp(rng.uniform(0, 0.6) * rng.normal(size=3)) for _ in range(2)]
    light = rng.uniform(0.1, 1, 3)
    shape, shades = np.zeros((side, side), np.uint8), np.full((side, side, 3), np.minimum(paints[0] / 2, 255), np.uint8)
    for box in boxes:
        corners = np.array([*itertools.product(*box)]) @ view.T
        points = np.rint(16 * (side / 2 + corners * (side / 2 - 2) / 1.4)).astype(np.int32).reshape(2, 2, 2, 2)
        paint = paints[int(rng.random() < 0.25)]
        for axis, end in itertools.product((0, 2, 1), (0, 1)):
            face = points.take(end, axis).reshape(4, 2)[[0, 1, 3, 2]]
            cv2.fillConvexPoly(shape, face, 255, cv2.LINE_AA, 4)
            cv2.fillConvexPoly(shades, face, np.minimum(paint * light[axis], 255).tolist(), cv2.LINE_AA, 4)
    return shape, shades
