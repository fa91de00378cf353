"""Draws a stack of moving layers into frames, with each frame's flow and occlusion."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Float32, UInt8
from numpy.random import Generator

from iofpl_jax.data.synthetic.motion import Coordinates, Matrix, Motion, project, translation
from iofpl_jax.data.synthetic.randomness import change_of_pace, log_uniform
from iofpl_jax.data.synthetic.shapes import Coverage

Image = Float32[np.ndarray, "height width 3"]


@dataclass(frozen=True)
class Layer:
    """A surface, described in the first frame's pixels."""

    motion: Motion
    texture: UInt8[np.ndarray, "size size 3"]
    to_texture: Matrix
    colours: Float32[np.ndarray, "2 3 4"]  # For each frame, an affine map from texture values to RGB.
    shape: Coverage | None = None  # None fills the plane.
    to_shape: Matrix | None = None
    opacity: float = 1.0  # Below one, the layer is a shadow or glare: it tints what is behind, and has no flow.
    streak: tuple[float, float] = (0.0, 0.0)  # Motion blur, in pixels.
    defocus: float = 0.0  # A deviation, in pixels.
    reflection: "Layer | None" = None  # Its colours are added, and move in their own way.


@dataclass(frozen=True)
class View:
    image: Image
    matches: Float32[np.ndarray, "2 height width"]  # Each pixel's (x, y) in the other frame.
    owner: UInt8[np.ndarray, "height width"]  # The layer that each pixel shows.

    @property
    def flow(self) -> Float32[np.ndarray, "height width 2"]:
        y, x = np.indices(self.owner.shape[:2], np.float32)
        return cv2.merge([self.matches[0] - x, self.matches[1] - y])

    def occluded_in(self, other: "View") -> Bool[np.ndarray, "height width"]:
        """Where the pixel nearest to the match shows another layer, or lies outside the frame."""
        seen = cv2.remap(other.owner, *self.matches, cv2.INTER_NEAREST, borderValue=255)
        return seen != self.owner


class Shot(NamedTuple):
    first: View
    second: View
    previous: Image | None

    @property
    def images(self) -> list[Image]:
        """The frame before comes last, so that what is drawn at random for the other two does not depend on it."""
        return [image for image in (self.first.image, self.second.image, self.previous) if image is not None]


def shoot(layers: list[Layer], size: tuple[int, int], past: Generator | None) -> Shot:
    """With `past`, which draws how the speeds have changed, also the frame before."""
    previous = render(_backwards(past, layers), size, second=True).image if past else None
    return Shot(render(layers, size, second=False), render(layers, size, second=True), previous)


def shifted(layer: Layer, offset: Float[np.ndarray, "2"]) -> Layer:
    """With the second frame's picture moved by `offset` pixels."""
    motion = replace(layer.motion, homography=translation(offset) @ layer.motion.homography)
    return replace(layer, motion=motion, reflection=layer.reflection and shifted(layer.reflection, offset))


def _backwards(rng: Generator, layers: list[Layer]) -> list[Layer]:
    pace, scatter = change_of_pace(rng), log_uniform(rng, 0.01, 0.3)
    jolt = rng.normal(0, log_uniform(rng, 0.3, 6) * (rng.random() < 0.3), 2)

    def turned(layer: Layer) -> Layer:
        motion = layer.motion.backwards(pace * (1 + scatter * rng.uniform(-1, 1)), jolt * (not layer.motion.is_still))
        return replace(layer, motion=motion, reflection=layer.reflection and turned(layer.reflection))

    return [*map(turned, layers)]


def render(layers: list[Layer], size: tuple[int, int], second: bool) -> View:
    """Paint the layers from back to front, as the first or the second frame sees them."""
    view = View(np.zeros((*size, 3), np.float32), np.zeros((2, *size), np.float32), np.zeros(size, np.uint8))
    for index, layer in enumerate(layers):
        rows, columns = window = _window(layer, size, second)
        if rows.start >= rows.stop or columns.start >= columns.stop:
            continue
        y, x = (axis.astype(np.float32) for axis in np.ogrid[window])
        matches = layer.motion.inverse(x, y) if second else layer.motion.forward(x, y)
        points = matches if second else (x, y)

        colour = _colour(layer, points, second)
        if mirrored := layer.reflection:
            colour += _colour(mirrored, mirrored.motion.inverse(x, y) if second else (x, y), second)
        if layer.shape is None or layer.to_shape is None:
            view.image[:], view.matches[:] = colour, matches
            continue
        coverage = _look_up(layer.shape, layer.to_shape, points, cv2.BORDER_CONSTANT)
        alpha = _blurred(coverage * np.float32(layer.opacity / 255), layer)
        view.image[window] = cv2.blendLinear(colour, view.image[window], alpha, 1 - alpha)
        if layer.opacity == 1:
            covered = coverage > 127
            np.copyto(view.owner[window], index, where=covered)
            for axis in range(2):
                np.copyto(view.matches[axis][window], matches[axis], where=covered)
    return view


def _colour(layer: Layer, points: tuple[Coordinates, Coordinates], second: bool) -> np.ndarray:
    texels = _look_up(layer.texture, layer.to_texture, points, cv2.BORDER_REFLECT_101)
    return _blurred(cv2.transform(texels.astype(np.float32), layer.colours[int(second)]), layer)


def _look_up(image: np.ndarray, matrix: Matrix, points: tuple[Coordinates, Coordinates], border: int) -> np.ndarray:
    return cv2.remap(image, *project(matrix, *points), cv2.INTER_LINEAR, borderMode=border)


def _window(layer: Layer, size: tuple[int, int], second: bool) -> tuple[slice, slice]:
    """The rows and columns that a layer can touch."""
    if layer.shape is None or layer.to_shape is None:
        return slice(0, size[0]), slice(0, size[1])
    edges = np.array([0.0, len(layer.shape)])
    x, y = project(np.linalg.inv(layer.to_shape), edges[None], edges[:, None])
    if second:
        if (np.tensordot(layer.motion.homography[2], [x, y, np.ones_like(x)], 1) < 0.1).any():
            return slice(0, size[0]), slice(0, size[1])  # A corner passes behind the camera.
        x, y = layer.motion.forward(x, y)
    blur = np.abs(layer.streak).max() + 3 * layer.defocus
    margin = 2 + 4 * (abs(layer.motion.wave_x.amplitude) + abs(layer.motion.wave_y.amplitude)) + blur
    rows, columns = (
        slice(max(int(values.min() - margin), 0), min(int(values.max() + margin), limit))
        for values, limit in ((y, size[0]), (x, size[1]))
    )
    return rows, columns


def _blurred(image: np.ndarray, layer: Layer) -> np.ndarray:
    if layer.defocus:
        image = cv2.GaussianBlur(image, (0, 0), layer.defocus)
    x, y = (round(length / 2) for length in layer.streak)
    if x == y == 0:
        return image
    kernel = np.zeros((2 * abs(y) + 1, 2 * abs(x) + 1), np.float32)
    cv2.line(kernel, (abs(x) - x, abs(y) - y), (abs(x) + x, abs(y) + y), 1)
    return cv2.filter2D(image, -1, (kernel + kernel[::-1, ::-1]) / (2 * kernel.sum()))
