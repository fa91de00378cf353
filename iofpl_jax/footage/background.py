"""Taking away what stands still over a clip, such as the bed under a stream of particles."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import cv2
import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip, FramePair
from iofpl_jax.io.images import Frame, check_same_size
from iofpl_jax.io.pixels import scaled

Floats = Float32[np.ndarray, "height width 3"]

_FEWEST_PAIRS, _MOST_PAIRS = 5, 25  # For the median.
_FEWEST_LOOKS = 4


def without_background(clip: Clip) -> Clip:
    """Each frame less the median frame. The halves of double frames each have their own, as two flashes differ."""
    if not clip.names:
        raise InputError("Removing the background reads the frames twice, so it needs a path, a list or an array.")
    chosen = itertools.islice(clip.stored_pairs(), 0, None, math.ceil(clip.length / _MOST_PAIRS))
    samples = {pair.name: pair.stored() for pair in chosen}
    if len(samples) < _FEWEST_PAIRS:
        raise InputError(f"Removing the background needs {_FEWEST_PAIRS} pairs or more, but there are {len(samples)}.")
    first_name, (first, _) = next(iter(samples.items()))
    for name, frames in samples.items():
        for frame in frames:
            check_same_size(first, frame, f"Pair {first_name}", f"pair {name}")
    sides = [_median([frames[side] for frames in samples.values()]) for side in range(1 + clip.pairing.is_double)]
    if _separate_looks(scaled(frames[0]) - sides[0] for frames in samples.values()) < _FEWEST_LOOKS:
        raise InputError(
            "Things move too little over this clip for its median to be the background: it would hold them too. "
            "Do not remove the background, or use a longer clip."
        )

    def pairs() -> Iterator[FramePair]:
        for pair in clip.stored_pairs():
            frames = pair.stored()
            for frame in frames:
                check_same_size(sides[0], frame, "The background", f"pair {pair.name}")
            moving = pair._replace(first=scaled(frames[0]) - sides[0], second=scaled(frames[1]) - sides[-1])
            yield FramePair(*pair[:2], *moving.read(clip.ignored))

    return replace(clip, stored_pairs=pairs)


def _separate_looks(rests: Iterable[Floats]) -> float:
    """How many of the frames show their moving things in new places, judged by how alike neighbours' detail is."""
    greys = (np.nan_to_num(rest.mean(-1)) for rest in rests)
    details = (grey - cv2.blur(grey, (15, 15)) for grey in greys)
    sums = [(np.vdot(a, b), (np.vdot(a, a) + np.vdot(b, b)) / 2) for a, b in itertools.pairwise(details)]
    shared, total = np.sum(sums, 0)
    return (len(sums) + 1) * (1 - shared / (total or 1))


def _median(frames: list[Frame]) -> Floats:
    """Row by row, which needs no second copy of them all."""
    return np.stack([np.median([*map(scaled, rows)], axis=0) for rows in zip(*frames, strict=True)])
