"""Outlines of objects, as coverage masks."""

import cv2
import numpy as np
from jaxtyping import UInt8
from numpy.random import Generator

from iofpl_jax.data.synthetic.randomness import direction, log_uniform, smooth_noise

Coverage = UInt8[np.ndarray, "side side"]


def _outline(rng: Generator, mask: Coverage, scale: float, colour: int) -> None:
    """A polygon, or a rounded blob."""
    if rng.random() < 0.5:
        count = rng.integers(3, 9)
        angles = (np.arange(count) + rng.uniform(-0.4, 0.4, count)) * 2 * np.pi / count
        radii = rng.uniform(0.5, 1, count)
    else:
        angles, harmonics = np.linspace(0, 2 * np.pi, 64), np.arange(2, 9)[:, None]
        waves = (
            rng.normal(size=harmonics.shape)
            / harmonics
            * np.cos(harmonics * angles + rng.uniform(0, 7, harmonics.shape))
        )
        radii = np.exp(rng.uniform(0, 0.5) * waves.sum(0))
    points = radii / radii.max() * np.array([np.cos(angles), np.sin(angles) * rng.uniform(0.4, 1)])
    cv2.fillPoly(mask, [_pixels(mask, scale * points.T)], colour, cv2.LINE_AA)


def _pixels(mask: Coverage, points: np.ndarray) -> np.ndarray:
    """From [−1, 1]² to the mask, leaving its border clear."""
    return np.rint((len(mask) - 1) / 2 + points * (len(mask) / 2 - 2)).astype(np.int32)


def _stroke(rng: Generator, mask: Coverage, points: list[np.ndarray]) -> None:
    thickness = int(log_uniform(rng, 1, 2 + len(mask) / 16))
    cv2.polylines(mask, [_pixels(mask, np.array(points))], False, 255, thickness, cv2.LINE_AA)


def _solid(rng: Generator, mask: Coverage) -> None:
    _outline(rng, mask, 1, 255)
    if rng.random() < 0.2:
        _outline(rng, mask, rng.uniform(0.2, 0.6), 0)


def _box(rng: Generator, mask: Coverage) -> None:
    corner = np.array([1, log_uniform(rng, 0.15, 1)])
    cv2.rectangle(mask, *_pixels(mask, np.array([-corner, corner])).tolist(), 255, -1)


def _limbed(rng: Generator, mask: Coverage) -> None:
    """A body with thin parts, like furniture or an animal."""
    _outline(rng, mask, rng.uniform(0.3, 0.7), 255)
    for _ in range(rng.integers(2, 7)):
        tip = 0.9 * direction(rng)
        _stroke(rng, mask, [rng.uniform(-0.3, 0.3, 2), tip / 2 + rng.uniform(-0.2, 0.2, 2), tip])


def _bars(rng: Generator, mask: Coverage) -> None:
    """A pole or a fence."""
    for x in rng.uniform(-0.9, 0.9, rng.integers(1, 6)):
        _stroke(rng, mask, [np.array([x, -0.9]), np.array([x, 0.9])])


def _foliage(rng: Generator, mask: Coverage) -> None:
    _outline(rng, mask, 1, 255)
    cell = log_uniform(rng, 4, 20)
    side = len(mask)
    noise = smooth_noise(rng, side, side, cell) + 0.4 * smooth_noise(rng, side, side, cell / 2.5)
    mask[:] = mask * np.clip((noise - rng.uniform(-0.5, 0.6)) * cell / 2, 0, 1)


def random_shape(rng: Generator, side: int) -> Coverage:
    mask = np.zeros((side, side), np.uint8)
    painters, odds = (_solid, _box, _limbed, _bars, _foliage), (0.38, 0.17, 0.22, 0.1, 0.13)
    painters[rng.choice(len(painters), p=odds)](rng, mask)
    return mask


def solid_shape(rng: Generator, side: int) -> Coverage:
    """Without holes or thin parts."""
    mask = np.zeros((side, side), np.uint8)
    _outline(rng, mask, 1, 255)
    if rng.random() < 0.6:
        _box(rng, mask)
    return mask


def limb_shape(rng: Generator, side: int, girth: float) -> Coverage:
    """Lies along the x axis, `girth` times as thick as it is long."""
    mask = np.zeros((side, side), np.uint8)
    angles = np.linspace(0, 2 * np.pi, 40)
    x = np.cos(angles)
    swelling = 1 + rng.uniform(-0.3, 0.3) * x + rng.uniform(0, 0.15) * np.sin(rng.uniform(2, 7) * angles)
    y = np.sign(np.sin(angles)) * np.abs(np.sin(angles)) ** rng.uniform(0.5, 1) * girth * swelling
    cv2.fillPoly(mask, [_pixels(mask, np.column_stack([x, y.clip(-1, 1)]))], 255, cv2.LINE_AA)
    return mask


def lettering(rng: Generator, height: int, letters: int) -> UInt8[np.ndarray, "height width"]:
    """A line of made-up letters: strokes between the points of a small lattice, with gaps between the words."""
    pen = max(1, round(height * rng.uniform(0.06, 0.17)))
    cell = np.array([height * rng.uniform(0.4, 0.7), height])
    mask = np.zeros((height + 2 * pen, round(letters * (cell[0] + 2 * pen)) + pen), np.uint8)
    for index in np.flatnonzero(rng.random(letters) < 0.85):
        points = rng.integers((3, 4), size=(rng.integers(3, 7), 2)) / (2, 3) * cell
        points += (pen + index * (cell[0] + 2 * pen), pen)
        cv2.polylines(mask, [np.rint(points).astype(np.int32)], False, 255, pen, cv2.LINE_AA)
    return mask
