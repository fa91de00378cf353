"""A pair of frames with whatever is known about it."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from jaxtyping import Float32

from iofpl_jax.io.flow import Mask
from iofpl_jax.io.images import Frame

Task = Literal["flow", "stereo"]
Flow = Float32[np.ndarray, "height width 2"]


@dataclass(frozen=True)
class Sample:
    """One pair. For stereo, the frames are left and right, and flow is (−disparity, 0). What it lacks is None.

    Attributes:
        name: unique within its dataset.
        frame1, frame2: (H, W, 3), RGB.
        flow, backward: (H, W, 2), the ground truth in each direction; NaN where it is unknown.
        pseudo_flow: (H, W, 2), a teacher's.
        occluded, backward_occluded: (H, W), the pixels that the other frame does not show.
        foreground: (H, W), KITTI's moving objects.
        files: by role, relative to the dataset's root.
        previous: (H, W, 3), the frame before `frame1`.
        fine_flow: (2H, 2W, 2), Spring's four true values for each pixel. `flow` holds the first.

    >>> frame = np.zeros((4, 6, 3), np.uint8)
    >>> Sample("still", frame, frame, flow=np.zeros((4, 6, 2), np.float32)).backward is None
    True
    """

    name: str
    frame1: Frame
    frame2: Frame
    flow: Flow | None = None
    backward: Flow | None = None
    pseudo_flow: Flow | None = None
    occluded: Mask | None = None
    backward_occluded: Mask | None = None
    foreground: Mask | None = None
    files: dict[str, str] = field(default_factory=dict)
    previous: Frame | None = None
    fine_flow: Flow | None = None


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
