"""Colour jitter with torchvision's definitions, which IRR uses to train PWC-Net."""

import cv2
import numpy as np
from numpy.random import Generator

from iofpl_jax.io.images import Frame


def jitter(image: Frame, strength: float, rng: Generator) -> Frame:
    """The four changes in a random order: factors within 1 ± `strength`, and a hue turned by up to ± `strength`."""
    changes = (brighten, stretch_contrast, saturate, turn_hue)
    amounts = np.array([1, 1, 1, 0]) + strength * rng.uniform(-1, 1, len(changes))
    for index in rng.permutation(len(changes)):
        image = changes[index](image, amounts[index])
    return image


def brighten(image: Frame, factor: float) -> Frame:
    return cv2.convertScaleAbs(image, alpha=factor)


def stretch_contrast(image: Frame, factor: float) -> Frame:
    """About the image's mean grey."""
    mean = cv2.mean(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY))[0]
    return cv2.addWeighted(image, factor, image, 0, (1 - factor) * mean)


def saturate(image: Frame, factor: float) -> Frame:
    grey = cv2.cvtColor(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
    return cv2.addWeighted(image, factor, grey, 1 - factor, 0)


def turn_hue(image: Frame, turns: float) -> Frame:
    # In floats, since OpenCV's 8-bit hue does not come back to the same colour.
    hsv = cv2.cvtColor(image.astype(np.float32), cv2.COLOR_RGB2HSV)
    hsv[..., 0] += 360 * (turns % 1)
    return cv2.convertScaleAbs(cv2.cvtColor(hsv, cv2.COLOR_HSV2RGB))
