"""A pair of frames with whatever is known about it."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from jaxtyping import Bool, Float32

from iofpl_jax.io.images import Frame

Task = Literal["flow", "stereo"]
Flow = Float32[np.ndarray, "height width 2"]
Mask = Bool[np.ndarray, "height width"]


@dataclass(frozen=True)
class Sample:
    """Flow is NaN where it is unknown. For stereo, the frames are left and right and flow is (−disparity, 0)."""

    name: str
    frame1: Frame
    frame2: Frame
    flow: Flow | None = None
    backward: Flow | None = None
    pseudo_flow: Flow | None = None
    occluded: Mask | None = None
    backward_occluded: Mask | None = None
    foreground: Mask | None = None
    files: dict[str, str] = field(default_factory=dict)  # By role, relative to the dataset's root.


class Source(Protocol):
    """Random access to samples: all that training and scoring need of a dataset."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Sample: ...


def reversed_sample(sample: Sample) -> Sample:
    """The same pair from the second frame to the first."""
    return Sample(
        sample.name,
        frame1=sample.frame2,
        frame2=sample.frame1,
        flow=sample.backward,
        backward=sample.flow,
        occluded=sample.backward_occluded,
        backward_occluded=sample.occluded,
    )
