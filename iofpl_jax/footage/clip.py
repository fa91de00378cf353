"""A clip: footage as a stream of pairs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.io.flow import Mask
from iofpl_jax.io.images import Frame, read_image
from iofpl_jax.io.pixels import in_one_range, with_holes
from iofpl_jax.io.video import Video

_DEFAULT_RATE = 24.0


class FramePair(NamedTuple):
    position: int
    """Among the clip's pairs. It jumps over those of a damaged frame."""
    name: str
    """For its results. It may name subfolders."""
    first: Path | Frame
    second: Path | Frame

    def stored(self) -> tuple[Frame, Frame]:
        """A file's floats may have any range."""
        first, second = (read_image(each) if isinstance(each, Path) else each for each in (self.first, self.second))
        return first, second

    def read(self, ignored: Mask | None = None) -> tuple[Frame, Frame]:
        first, second = (with_holes(frame, ignored) for frame in self.stored())
        one, other = (
            each if isinstance(each, Path) else f"The {side} frame of pair {self.name}"
            for each, side in ((self.first, "first"), (self.second, "second"))
        )
        return in_one_range(first, second, (one, other), holes=True)


@dataclass(frozen=True)
class Clip:
    stored_pairs: Callable[[], Iterator[FramePair]]
    names: list[str]
    """Of all pairs, also those that may turn out to be damaged. Empty for an iterator, which can be read only once."""
    files: list[Path]
    """All that must not be overwritten."""
    is_one_pair: bool = False
    is_two_sided: bool = True
    """Whether the pairs' first and second frames were given apart, as stereo needs."""
    videos: list[Video] = field(default_factory=list)
    lost: dict[Path, set[int]] = field(default_factory=dict)
    """The numbers of the damaged frames that reading has met in each video."""
    pairing: Pairing = Pairing("double")
    """Pairs that were given as such count as double frames."""
    skip: str = ""
    """Says where the files' numbers skip, if they do."""
    ignored: Mask | None = None

    def pairs(self) -> Iterator[FramePair]:
        for pair in self.stored_pairs():
            yield (
                pair
                if isinstance(pair.first, Path) or not self.files
                else FramePair(*pair[:2], *pair.read(self.ignored))
            )

    @property
    def length(self) -> int:
        return len(self.names)

    @property
    def rate(self) -> float:
        """Pairs a second."""
        frames = self.pairing.stride if len(self.videos) == 1 else self.pairing.step
        return next((video.rate / frames for video in self.videos if video.rate), _DEFAULT_RATE)

    def losses(self) -> Iterator[str]:
        """What the footage turned out to lack, once it is read."""
        if self.skip:
            yield f"{self.skip}, so frames may be missing."
        for video in self.videos:
            if lost := self.lost.get(video.path):
                yield (
                    f"{video.path} has damaged frames, counting from 0: {_listed(sorted(lost))}. Their pairs have no "
                    "flow, and the frames around them, up to the next keyframe, may be wrong."
                )
            if gaps := video.gaps:
                yield f"{video.path} skips time after these frames, so some may be missing: {_listed(gaps)}."
            if video.claimed_length > video.length:
                yield f"{video.path} ends after {video.length} frames, but claims about {video.claimed_length}."


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:20])) + ", …" * (len(numbers) > 20)
