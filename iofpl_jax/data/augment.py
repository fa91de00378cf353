"""Augmentation: one affine resampling for each frame, which the flows follow exactly, then colour changes."""

import dataclasses
import math
from dataclasses import dataclass

import cv2
import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from iofpl_jax.data.jitter import jitter
from iofpl_jax.data.sample import Flow, Sample
from iofpl_jax.errors import InputError
from iofpl_jax.io.exposure import exposure_of
from iofpl_jax.io.images import Frame, as_frame
from iofpl_jax.io.pixels import to_uint8
from iofpl_jax.settings import bounded

Affine = Float[np.ndarray, "3 3"]  # From a pixel of the crop to a position in the source frame.

_ATTEMPTS = 30


@dataclass(frozen=True)
class AugmentConfig:
    """Pairs are uniform ranges and single numbers are ± limits. By default there is only a random crop."""

    crop: tuple[int, int] = bounded((384, 512), 1)
    scale: tuple[float, float] = bounded((1.0, 1.0), 0.05)  # Enlarges the frames.
    window: tuple[float, float] = bounded((1.0, 1.0), 0.05)  # Cuts this × the crop, and resizes it to the crop.
    squeeze: tuple[float, float] = bounded((1.0, 1.0), 0.05)  # Widens by this and flattens by its inverse.
    rotation: float = bounded(0.0, 0, math.pi)
    relative: float = bounded(0.0, 0, 0.5)  # The second frame's extra rotation and zoom.
    relative_shift: float = bounded(0.5, 0, 1)  # Its extra shift is this times `relative`, as a share of the crop.
    flip_horizontal: bool = False
    flip_vertical: bool = False

    jitter: float = bounded(0.0, 0, 0.5)  # Of brightness, contrast, saturation and hue, before the tone curve.
    contrast: float = bounded(0.0, 0, 1)
    contrast_pivot: float = bounded(0.5, 0, 1)  # The level that a change of contrast leaves alone.
    brightness: float = bounded(0.0, 0, 1)  # A standard deviation.
    channel_gain: tuple[float, float] = bounded((1.0, 1.0), 0)
    gamma: tuple[float, float] = bounded((1.0, 1.0), 0.05)
    inverse_gamma: bool = False  # The exponent is 1 / gamma.
    noise: float = bounded(0.0, 0, 1)  # The largest standard deviation.

    def __post_init__(self) -> None:
        for name in ("scale", "window", "squeeze", "channel_gain", "gamma"):
            low, high = getattr(self, name)
            if low > high:
                raise InputError(f"data.augment.{name} is a range, so give the smaller first: {high},{low}.")


def augment_geometry(sample: Sample, config: AugmentConfig, rng: Generator, *, sparse: bool) -> Sample:
    """A random crop of the sample, as uint8. Where the crop leaves the frame it is black and its flow unknown."""
    first, second = _draw_affines(config, sample.frame1.shape[:2], rng)
    frames = _frames_of(sample)
    if sample.frame1.dtype == np.uint16:  # Of twelve bits in sixteen, only four would be left.
        frames = [*map(as_frame, frames)]
        frames = [*map(exposure_of(*frames[:2]).applied, frames)]

    def frame(image: Frame, affine: Affine) -> Frame:
        return _resample(to_uint8(image), affine, config.crop, nearest=False, outside=0)

    def flow(field: Flow | None, own: Affine, other: Affine, nearest: bool) -> Flow | None:
        return None if field is None else _follow(field, own, other, config.crop, nearest)

    return Sample(
        sample.name,
        frame(frames[0], first),
        frame(frames[1], second),
        flow=flow(sample.flow, first, second, sparse),
        backward=flow(sample.backward, second, first, sparse),
        pseudo_flow=flow(sample.pseudo_flow, first, second, nearest=True),
        previous=frame(frames[2], first @ np.linalg.inv(second) @ first) if frames[2:] else None,
    )


def _frames_of(sample: Sample) -> list[Frame]:
    return [frame for frame in (sample.frame1, sample.frame2, sample.previous) if frame is not None]


def _draw_affines(config: AugmentConfig, size: tuple[int, ...], rng: Generator) -> tuple[Affine, Affine]:
    """Draws again while the crop does not fit into the frame; a frame that is simply too small gets padded."""
    crop_half, frame_half = (np.array(config.crop[::-1]) - 1) / 2, (np.array(size[::-1]) - 1) / 2
    flips = [-1 if allowed and rng.random() < 0.5 else 1 for allowed in (config.flip_horizontal, config.flip_vertical)]
    for _ in range(_ATTEMPTS):
        step, squeeze = rng.uniform(*config.window) / rng.uniform(*config.scale), rng.uniform(*config.squeeze)
        linear = _rotation(config.rotation * rng.uniform(-1, 1)) * step * [1 / squeeze, squeeze] * flips
        slack = frame_half - np.abs(linear) @ crop_half
        if (slack >= 0).all():
            break
    offset = frame_half + np.abs(slack) * rng.uniform(-1, 1, 2) - linear @ crop_half
    if (np.abs(linear) == np.eye(2)).all():
        offset = np.rint(offset)  # A plain crop must not blur.

    angle, zoom, *shift = config.relative * rng.uniform(-1, 1, 4)
    extra, reach = _rotation(angle) * (1 + zoom), 2 * config.relative_shift * crop_half
    first = _affine(linear, offset)
    return first, first @ _affine(extra, crop_half - extra @ crop_half + reach * shift)


def _rotation(angle: float) -> Float[np.ndarray, "2 2"]:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _affine(linear: Float[np.ndarray, "2 2"], offset: Float[np.ndarray, "2"]) -> Affine:
    return np.vstack([np.column_stack([linear, offset]), [0, 0, 1]])


def _resample(image: np.ndarray, affine: Affine, crop: tuple[int, int], *, nearest: bool, outside: float) -> np.ndarray:
    if image.shape[:2] == crop and (affine == np.eye(3)).all():
        return image
    # On whole pixels, interpolation would only spread each NaN to its neighbours.
    method = cv2.INTER_NEAREST if nearest or (affine == np.rint(affine)).all() else cv2.INTER_LINEAR
    return cv2.warpAffine(
        image, affine[:2], crop[::-1], flags=method | cv2.WARP_INVERSE_MAP, borderValue=(outside,) * 4
    )


def _follow(flow: Flow, own: Affine, other: Affine, crop: tuple[int, int], nearest: bool) -> Flow:
    """F'(p) = other⁻¹(own(p) + F(own(p))) − p."""
    inverse = np.linalg.inv(other)
    flow = cv2.transform(_resample(flow, own, crop, nearest=nearest, outside=np.nan), inverse[:2, :2])
    if (own != other).any():
        y, x = np.indices(crop, np.float32)
        flow += cv2.transform(cv2.merge([x, y]), (inverse @ own - np.eye(3))[:2])
    return flow


def augment_colour(sample: Sample, config: AugmentConfig, rng: Generator) -> Sample:
    """One jitter and one tone curve for all frames, then noise of their own."""
    frames = _frames_of(sample)
    if config.jitter:
        frames = np.split(jitter(np.concatenate(frames), config.jitter, rng), len(frames))

    levels, pivot = np.linspace(0, 1, 256)[:, None], config.contrast_pivot
    levels = (levels - pivot) * (1 + config.contrast * rng.uniform(-1, 1)) + pivot + config.brightness * rng.normal()
    levels = np.clip(levels * rng.uniform(*config.channel_gain, 3), 0, 1)
    levels **= rng.uniform(*config.gamma) ** (-1 if config.inverse_gamma else 1)
    curve = np.rint(255 * levels).astype(np.uint8)[None]
    deviation = 255 * config.noise * rng.random()

    def recolour(frame: Frame) -> Frame:
        frame = cv2.LUT(frame, curve)
        if deviation:
            frame = cv2.add(frame, deviation * rng.standard_normal(frame.shape, np.float32), dtype=cv2.CV_8U)
        return frame

    frame1, frame2, *previous = map(recolour, frames)
    return dataclasses.replace(sample, frame1=frame1, frame2=frame2, previous=next(iter(previous), None))
