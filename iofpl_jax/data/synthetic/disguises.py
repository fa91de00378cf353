"""Scenes whose looks mislead: lights that jump, a sensor's pattern, faint grain, overlays, and flat drawings."""

import dataclasses

import cv2
import numpy as np
from jaxtyping import Float32
from numpy.random import Generator

from iofpl_jax.data.synthetic import atmosphere, camera, textures
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.motion import Matrix, Motion, Wave, similarity, translation
from iofpl_jax.data.synthetic.randomness import direction, log_uniform, smooth_noise
from iofpl_jax.data.synthetic.rendering import Image, Layer, shifted
from iofpl_jax.data.synthetic.shapes import Coverage, lettering, random_shape, solid_shape
from iofpl_jax.io.exposure import exposure_of
from iofpl_jax.io.images import Frame


class LightComposer(Composer):
    """Each frame has spotlights of its own, mostly coloured, or a flash."""

    def frames(self, images: list[Image]) -> list[Frame]:
        rng = self.rng
        ambient, saturation, count = log_uniform(rng, 0.1, 0.8), rng.choice([0, 0.6, 1]), int(rng.integers(5))
        # Each frame has a generator of its own, so that a third frame changes nothing in the pair.
        lamps = rng.spawn(len(images))
        return super().frames(
            [image * self._light(own, ambient, saturation, count) for image, own in zip(images, lamps, strict=True)]
        )

    def _light(self, rng: Generator, ambient: float, saturation: float, count: int) -> Image:
        width, height = self.extent.astype(int)

        def colour() -> Float32[np.ndarray, "3"]:
            tint = rng.random(3) ** 2
            return (1 - saturation + saturation * tint / tint.max()).astype(np.float32)

        light = np.full((height, width, 3), ambient if count else log_uniform(rng, 0.35, 2) * colour(), np.float32)
        y, x = (axis.astype(np.float32) for axis in np.ogrid[:height, :width])
        for _ in range(count):
            (across, down), radius = (self.extent * rng.random(2)).tolist(), self.reach * log_uniform(rng, 0.2, 1)
            distance = ((x - across) ** 2 + (y - down) ** 2) / radius**2
            beam = np.exp(-(np.minimum(distance, 9) ** log_uniform(rng, 1, 4)))
            light += beam[..., None] * (rng.uniform(0.4, 1.8) * colour())
        return light


class SensorComposer(Composer):
    """A faint, soft scene under noise that stays on the sensor, as in thermal cameras and microscopes."""

    def layers(self) -> list[Layer]:
        rng = self.rng
        self.speed = min(self.max_motion, log_uniform(rng, 1.5, 20))
        self.turn, self.step = self._camera()
        self.magnification, self.dart = log_uniform(rng, 1, 4), self.speed
        layers = super().layers()
        return layers if rng.random() < 0.5 else layers[:1]

    def frames(self, images: list[Image]) -> list[Frame]:
        rng, (height, width, _) = self.rng, images[0].shape
        if rng.random() < 0.7:
            images = [cv2.transform(image, np.full((3, 3), 1 / 3)) for image in images]
        mean, deviation, level = images[0].mean((0, 1)), log_uniform(rng, 0.015, 0.1), rng.uniform(0.25, 0.7)
        gain = deviation / max(float((images[0] - mean).std()), 1e-3)

        pattern = smooth_noise(rng, height, width, 1.5) if rng.random() < 0.2 else rng.normal(size=(height, width))
        pattern += rng.integers(2) * rng.random() * rng.normal(size=width)
        pattern += (rng.random() < 0.2) * rng.random() * rng.normal(size=(height, 1))
        pattern += (rng.random() < 0.3) * 12 * (rng.random((height, width)) < 0.002)  # Hot pixels.
        pattern *= 255 * deviation * log_uniform(rng, 0.15, 1.1)
        frames = super().frames([level + gain * (image - mean) for image in images])
        seen = [np.rint(frame + pattern[..., None]).clip(0, 255) / 255 for frame in frames]
        if rng.random() < 0.8:  # An estimator spreads so faint a pair over the whole range, and its noise with it.
            seen = [*map(exposure_of(*seen[:2]).applied, seen)]
        return [np.rint(255 * frame).astype(np.uint8) for frame in seen]


class GrainComposer(Composer):
    """Cloth, plaster and asphalt: a faint grain shows the motion and its folds, and the soft shading may slip.

    It looks like a sensor's pattern, which a model must ignore.
    """

    def layers(self) -> list[Layer]:
        self.shutter, self.magnification = 0.0, log_uniform(self.rng, 2, 8)
        layers = super().layers()
        return [self._grainy(layer) if layer.opacity == 1 and self.rng.random() < 0.8 else layer for layer in layers]

    def frames(self, images: list[Image]) -> list[Frame]:
        return camera.photograph(self.rng, images, flawless=self.rng.random() < 0.4)

    def _grainy(self, layer: Layer) -> Layer:
        rng = self.rng
        if rng.random() < 0.6:
            size = log_uniform(rng, 40, 150)
            folds = (Wave.random(rng, 1.5 * moves, size) for moves in (True, not self.stereo))
            layer = dataclasses.replace(layer, motion=Motion(layer.motion.homography, *folds))
        slip = (rng.random() < 0.6) * log_uniform(rng, 0.2, 3) * direction(rng) * (1, not self.stereo)
        shading = shifted(layer, slip)
        mixing = shading.colours[..., :3] * log_uniform(rng, 0.1, 0.7)
        shading = dataclasses.replace(shading, colours=np.dstack([mixing, -128 * mixing.sum(-1)]), reflection=None)

        grain = np.full((2, 3, 3), log_uniform(rng, 0.004, 0.03) / 120, np.float32)
        mean = layer.colours[..., 3] + 128 * layer.colours[..., :3].sum(-1)
        return dataclasses.replace(
            layer,
            texture=textures.grain(self.bank, int(rng.integers(8))),
            to_texture=similarity(rng.uniform(0, 7), log_uniform(rng, 0.5, 1.1)),
            colours=np.dstack([grain, mean - 128 * grain.sum(-1)]),
            reflection=shading,
        )


class OverlayComposer(Composer):
    """Subtitles, logos and bars, which stand still whatever moves behind them."""

    def _camera(self) -> tuple[Matrix, np.ndarray]:
        """Before a slow scene, an overlay lies within every level's search window, and teaches nothing."""
        turn, step = super()._camera()
        return translation(self.max_motion * self.rng.uniform(0.1, 0.7) * direction(self.rng)) @ turn, step

    def layers(self) -> list[Layer]:
        rng, layers = self.rng, super().layers()
        width, height = self.extent.astype(int)
        marks = np.zeros((max(height, width),) * 2, np.uint8)

        def stamp(shape: Coverage) -> None:
            shape = shape[:height, :width]
            top, left = rng.integers(np.subtract((height, width), shape.shape) + 1)
            window = marks[top : top + shape.shape[0], left : left + shape.shape[1]]
            np.maximum(window, shape, out=window)

        for _ in range(rng.integers(1, 4)):
            stamp(lettering(rng, round(log_uniform(rng, 7, 30)), int(rng.integers(3, 25))))
        if rng.random() < 0.3:
            stamp(random_shape(rng, round(log_uniform(rng, 12, 50))))
        if rng.random() < 0.15:
            bar, bars = round(height * rng.uniform(0.04, 0.15)), np.zeros_like(marks)
            bars[:bar], bars[height - bar :] = 255, 255
            layers.append(_on_glass(bars, np.zeros(3)))
        ink = np.full(3, rng.uniform(0.85, 1)) if rng.random() < 0.6 else rng.random(3)
        if rng.random() < 0.5:
            rim = cv2.dilate(marks, np.ones((2 * rng.integers(1, 3) + 1,) * 2, np.uint8))
            layers.append(_on_glass(rim, np.full(3, float(ink.mean() < 0.4))))
        return [*layers, _on_glass(marks, ink)]


def _on_glass(shape: Coverage, colour: atmosphere.Colour) -> Layer:
    return dataclasses.replace(_painted(Motion(np.eye(3)), colour), shape=shape, to_shape=np.eye(3))


def _painted(motion: Motion, colour: atmosphere.Colour) -> Layer:
    colours = np.column_stack([np.zeros((3, 3)), colour]).astype(np.float32)
    return Layer(motion, np.zeros((2, 2, 3), np.uint8), np.diag([0.0, 0, 1]), np.stack([colours] * 2))


class CartoonComposer(Composer):
    """Flat colours, mostly within outlines: only edges and corners show the motion."""

    def layers(self) -> list[Layer]:
        rng, centre = self.rng, self.extent / 2
        self.shutter, self.restless = 0.0, 0.0
        pen = 0 if rng.random() < 0.2 else int(rng.integers(1, 4))
        sky = self._surface(np.zeros(3), centre, self.reach, bends=0)
        layers = [_painted(sky.motion, rng.uniform(0.3, 1, 3))]
        layers += [self._drawn(0.0, log_uniform(rng, 0.25, 0.9), pen) for _ in range(rng.integers(3, 10))]
        self.restless = 0.0 if self.stereo else 1.0
        figures = np.sort(rng.uniform(0.1, 1, rng.integers(1, 7)))
        return layers + [self._drawn(nearness, log_uniform(rng, 0.12, 0.6), pen) for nearness in figures]

    def frames(self, images: list[Image]) -> list[Frame]:
        return camera.photograph(self.rng, images, flawless=self.rng.random() < 0.7)

    def _drawn(self, nearness: float, size: float, pen: int) -> Layer:
        rng, layer = self.rng, self._object(nearness, size * self.reach)
        assert layer.shape is not None and layer.to_shape is not None
        shape = layer.shape if rng.random() < 0.2 else solid_shape(rng, len(layer.shape))
        inside = cv2.erode(shape, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * pen + 1,) * 2))
        inside = inside if pen else np.full_like(shape, 255)
        ink, fill = np.full(3, 0.06), rng.uniform(0.15, 1, 3)
        colours = np.column_stack([np.diag(fill - ink) / 255, ink]).astype(np.float32)
        texture = np.dstack([inside] * 3)
        return Layer(layer.motion, texture, layer.to_shape, np.stack([colours] * 2), shape, layer.to_shape)
