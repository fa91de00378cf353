"""Spreading a pair that uses little of its range, as 12 bits in 16 do, over all of it. For NumPy and JAX arrays."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from iofpl_jax.io.pixels import Frames, scaled

PerPair = Float[Any, "*batch 1 1 1"]

_NARROW = 0.3  # A pair that spans more is left as it was exposed.
_DEVIATIONS = 8  # A lone pixel further from the mean, such as a hot one, does not count.
_FEWEST_LEVELS = 32  # So that the last bit's noise in a blank frame does not become the picture.
_SAMPLED = (..., slice(None, None, 3), slice(None, None, 3), slice(None))
_OVER_PAIR = {"axis": (-3, -2, -1), "keepdims": True}


class Exposure(NamedTuple):
    black: PerPair
    gain: PerPair

    def applied(self, frames: Frames) -> Frames:
        xp, frames = frames.__array_namespace__(), scaled(frames)
        return xp.where(self.gain > 1, xp.clip((frames - self.black) * self.gain, 0, 1), frames)


def exposure_of(first: Frames, second: Frames) -> Exposure:
    """One mapping for both frames. Its gain is one for any ordinary pair."""
    xp = first.__array_namespace__()
    if xp is np:  # A few rows are enough to show that a pair is ordinary.
        darkest, brightest = _extremes(scaled(first[_SAMPLED][..., ::16, :, :].copy()))
        if (brightest - darkest >= _NARROW).all():
            return Exposure(np.zeros_like(darkest), np.ones_like(darkest))

    values = xp.concatenate([scaled(first[_SAMPLED]), scaled(second[_SAMPLED])], axis=-2)
    mean, (darkest, brightest) = values.mean(**_OVER_PAIR), _extremes(values)
    reach = _DEVIATIONS * xp.sqrt(xp.square(values - mean).mean(**_OVER_PAIR) + 1e-20)
    reach = xp.maximum(reach, 2 * xp.maximum(mean - darkest, brightest - mean))  # A small subject is no outlier.
    black = xp.maximum(values.min(**_OVER_PAIR), mean - reach)
    span = xp.minimum(values.max(**_OVER_PAIR), mean + reach) - black

    steps = abs(xp.diff(values, axis=-2))
    level = xp.where(steps > 0, steps, 1).min(**_OVER_PAIR)
    gain = 1 / xp.maximum(span, xp.maximum(_FEWEST_LEVELS * level, 1e-6))
    return Exposure(black, xp.where(span < _NARROW, xp.maximum(gain, 1), 1))


def _extremes(values: Frames) -> tuple[PerPair, PerPair]:
    """The darkest and the brightest value that two neighbours both reach."""
    xp, neighbours = values.__array_namespace__(), (values[..., 1:, :], values[..., :-1, :])
    darkest = xp.maximum(*neighbours).min(**_OVER_PAIR, initial=np.inf)
    return darkest, xp.minimum(*neighbours).max(**_OVER_PAIR, initial=-np.inf)


def well_exposed(first: Frames, second: Frames) -> tuple[Frames, Frames]:
    exposure = exposure_of(first, second)
    return exposure.applied(first), exposure.applied(second)
