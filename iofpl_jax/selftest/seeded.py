"""Weights and batches that are the same on every machine, and cost no compilation."""

import numpy as np

from iofpl_jax.data.pipeline import Batch
from iofpl_jax.models import ModelConfig, factory
from iofpl_jax.selftest.sketches import generator
from iofpl_jax.weights.exported import Weights, flat, nested

_BLOCK = 8  # Pixels.


def weights(config: ModelConfig) -> Weights:
    """Large enough for every path to matter."""

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        noise = generator(name).uniform(-1, 1, shape)
        if len(shape) > 1:
            return noise * np.sqrt(3 / np.prod(shape[:-1]))
        return 1 + noise / 4 if name.endswith(("scale", "var")) else noise / 10

    shapes = flat(factory.shapes(config))
    return Weights(config, nested({name: draw(name, like.shape).astype(np.float32) for name, like in shapes.items()}))


def batch(number: int, pairs: int, size: tuple[int, int]) -> Batch:
    """Grainy blocks that move by a few pixels, with both flows. Synthetic scenes would depend on OpenCV's release."""
    rng = generator(f"batch {number}")
    blocks = rng.randint(30, 190, (pairs, size[0] // _BLOCK, size[1] // _BLOCK, 3))
    first = (blocks.repeat(_BLOCK, 1).repeat(_BLOCK, 2) + rng.randint(0, 60, (pairs, *size, 3))).astype(np.uint8)
    shifts = rng.randint(-9, 10, (pairs, 2))
    second = np.stack([np.roll(frame, shift, (1, 0)) for frame, shift in zip(first, shifts, strict=True)])
    flow = (shifts[:, None, None] + rng.uniform(-0.5, 0.5, (pairs, *size, 2))).astype(np.float32)
    valid = np.ones((pairs, *size), bool)
    return Batch(first, second, flow, valid, -flow, valid)
