"""What a real camera adds to clean frames: uneven and changing light, blur, noise, compression."""

import cv2
import numpy as np
from numpy.random import Generator

from iofpl_jax.data.synthetic.randomness import log_uniform, smooth_noise
from iofpl_jax.data.synthetic.rendering import Image
from iofpl_jax.io.images import Frame
from iofpl_jax.io.pixels import to_uint8


def develop(rng: Generator, images: list[Image]) -> list[Image]:
    """A look for the whole scene: deep shadows, dim or burnt out, often without colour."""
    gamma = log_uniform(rng, 1, 2.4) if rng.random() < 0.45 else 1.0
    gain = 0.5 ** (1 - gamma) * log_uniform(rng, 0.35, 1) if gamma > 1 else 1.0
    saturation = rng.choice([0, rng.random(), 1], p=[0.25, 0.3, 0.45])
    mixing = gain * (saturation * np.eye(3) + (1 - saturation) / 3)
    return [cv2.transform(cv2.pow(np.maximum(image, 1e-3), gamma), mixing) for image in images]


def photograph(rng: Generator, images: list[Image], flawless: bool = False) -> list[Frame]:
    if flawless:
        return [to_uint8(image) for image in images]
    height, width, _ = images[0].shape
    lighting = log_uniform(rng, 0.005, 0.1) if rng.random() < 0.4 else 0.0
    exposure = log_uniform(rng, 0.25, 2.5) if rng.random() < 0.2 else 1.0
    blur = log_uniform(rng, 0.4, 1.6) if rng.random() < 0.4 else 0.0
    sharpening = rng.uniform(0.3, 1.2) if rng.random() < 0.2 else 0.0
    noise = log_uniform(rng, 0.002, 0.025) if rng.random() < 0.7 else 0.0
    noise_channels = int(rng.choice([1, 3]))
    quality = int(rng.integers(50, 95)) if rng.random() < 0.1 else 0
    grey = rng.random() < 0.05

    frames = []
    for image in images:
        image = image * exposure
        if lighting:
            gain = 1 + lighting * (rng.normal() + 0.5 * smooth_noise(rng, height, width, log_uniform(rng, 30, 200)))
            image = image * cv2.merge([gain] * 3)
        if blur:
            image = cv2.GaussianBlur(image, (0, 0), blur * rng.uniform(0.9, 1.1))
        if sharpening:
            image = cv2.addWeighted(image, 1 + sharpening, cv2.GaussianBlur(image, (0, 0), 1.0), -sharpening, 0)
        if noise:  # Uniform noise is far cheaper to draw than Gaussian, and as good once it is quantised.
            image = image + (rng.random((height, width, noise_channels), np.float32) - 0.5) * (noise * 12**0.5)
        frame = to_uint8(image)
        if grey:
            frame = cv2.cvtColor(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
        if quality:
            frame = np.asarray(cv2.imdecode(cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, quality])[1], 1))
        frames.append(frame)
    return frames
