"""The batches and settings behind `*_training.npz`."""

import numpy as np

from tests.reference import seeded

STEPS = 10
# A rate low enough that rounding has no time to grow, and a decay high enough that leaving it out would show.
RATE, WEIGHT_DECAY = 1e-6, 0.01


def batch(step):
    """uint8 frames (2 pairs, 2, H, W, 3), and their flow (2 pairs, H, W, 2)."""
    shifts = [(7 * pair, 11 * pair) for pair in (2 * step, 2 * step + 5)]
    frames = np.stack([np.roll(seeded.images(), shift, (1, 2)) for shift in shifts])
    return frames, np.stack([np.roll(seeded.ground_truth(), shift, (0, 1)) for shift in shifts])
