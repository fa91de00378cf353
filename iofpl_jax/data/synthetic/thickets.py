"""Scenes full of edges: plants and stones at many depths, with the background showing through."""

import dataclasses

import cv2
import numpy as np
from numpy.random import Generator

from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import about, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform
from iofpl_jax.data.synthetic.rendering import Layer
from iofpl_jax.data.synthetic.shapes import Coverage, solid_shape


class ThicketComposer(Composer):
    def _camera(self) -> tuple[np.ndarray, np.ndarray]:
        """It always steps, since depth shows in parallax alone."""
        rng = self.rng
        self.speed = self.max_motion * log_uniform(rng, 0.12 if self.stereo else 0.04, 0.7)
        turn, step = super()._camera()
        return turn, step if step.any() else np.append(self.speed * direction(rng), 0)

    def layers(self) -> list[Layer]:
        rng, centre = self.rng, self.extent / 2
        self.shutter, self.restless, self.contrast = 0.0, 0.0, rng.uniform(0.8, 1.8)
        layers = [self._surface(self._plane(centre, 0.1, self.reach), centre, self.reach, bends=0.2)]
        layers += [self._ground(0.1) for _ in range(rng.integers(3))]
        species = [self._colours() for _ in range(rng.integers(1, 5))]
        wind = 0.0 if self.stereo or rng.random() < 0.5 else log_uniform(rng, 0.02, 0.3) * self.speed
        count = round(log_uniform(rng, 5, 14) * (self.reach / 115) ** 0.7)
        for nearness in np.sort(rng.uniform(0.15, 1.1, min(count, 200))):
            layer = self._growth(nearness, wind)
            is_kin = rng.random() < 0.6
            layers.append(dataclasses.replace(layer, colours=species[rng.integers(len(species))]) if is_kin else layer)
        return layers

    def _growth(self, nearness: float, wind: float) -> Layer:
        rng, is_stone = self.rng, self.rng.random() < 0.3
        centre, radius = self.extent * rng.random(2), self.reach * log_uniform(rng, 0.15, 0.4 if is_stone else 0.8)
        sway = about(centre + np.array([0, radius]), similarity(np.clip(wind * rng.normal() / radius, -0.2, 0.2), 1))
        layer = self._surface(self._plane(centre, nearness, radius), centre, radius, 0.6, None if is_stone else sway)
        side, lean = int(2 * radius) + 5, rng.normal(0, 0.3 if rng.random() < 0.7 else 2)
        to_shape = translation(np.full(2, side / 2)) @ similarity(lean, 1) @ translation(-centre)
        shape = solid_shape(rng, side) if is_stone else _plant(rng, side)
        return dataclasses.replace(layer, shape=shape, to_shape=to_shape)


def _plant(rng: Generator, side: int) -> Coverage:
    """A stem that forks up to three times, mostly with leaves."""
    mask, spread = np.zeros((side, side), np.uint8), rng.uniform(0.2, 0.9)
    leaf, leaves = side * log_uniform(rng, 0.015, 0.06), int(rng.integers(5))

    def grow(start: np.ndarray, angle: float, length: float, girth: float, forks: int) -> None:
        end = np.clip(start + length * np.array([np.sin(angle), -np.cos(angle)]), 0.08 * side, 0.92 * side)
        cv2.line(mask, *np.rint([start, end]).astype(int).tolist(), 255, max(round(girth), 1), cv2.LINE_AA)
        for _ in range(leaves * (forks < 2)):
            place = start + rng.random() * (end - start) + rng.normal(0, leaf / 2, 2)
            axes = leaf * rng.uniform(0.3, 1, 2)
            cv2.ellipse(mask, (place.tolist(), (2 * axes).tolist(), 180 * rng.random()), 255, -1, cv2.LINE_AA)
        for _ in range(rng.integers(2, 4) if forks else 0):
            fork = start + rng.uniform(0.5, 1) * (end - start)
            grow(fork, angle + rng.normal(0, spread), length * rng.uniform(0.55, 0.85), 0.7 * girth, forks - 1)

    girth, forks = side * log_uniform(rng, 0.012, 0.07), int(rng.integers(1, 4))
    grow(side * np.array([0.5, 0.92]), rng.normal(0, 0.1), side * rng.uniform(0.3, 0.5), girth, forks)
    mask[[0, -1]], mask[:, [0, -1]] = 0, 0
    return mask
