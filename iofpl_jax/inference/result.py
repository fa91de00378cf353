"""What an estimator returns."""

import functools
from collections.abc import Callable
from typing import Any

import cv2
import jax
import numpy as np
from jaxtyping import Bool, Float32, Shaped, UInt8

from iofpl_jax import ops, viz
from iofpl_jax.data.sample import Flow, Task
from iofpl_jax.forks import refuse_after_fork
from iofpl_jax.inference.warping import warp_array

ONE_DIRECTION = (
    "This stereo model runs in one direction: there is no backward flow or occlusion. "
    "Those need model.signed_disparity."
)

_occlusion = jax.jit(ops.occlusion)


class Result:
    """What an `Estimator` returns: NumPy arrays of the frames' size. In a notebook, it shows itself as a picture.

    Attributes:
        flow: (H, W, 2), in pixels, u to the right and v down. For stereo it is (−disparity, 0). NaN under a mask.
        confidence: (H, W), in [0, 1]. None for PWC-Net, which has no density.
        position: the pair's number in its stream, from 0. It jumps over the pairs of a damaged frame.

    >>> result = iofpl_jax.load()("a.png", "b.png")
    >>> result.confidence.shape, result.warp("b.png").shape, result.picture().dtype.name
    ((32, 48), (32, 48, 3), 'uint8')
    """

    position: int = 0
    _predict_backward: Callable[[], Flow] | None = None

    def __init__(
        self,
        flow: Flow,
        confidence: Float32[np.ndarray, "height width"] | None,
        task: Task,
        predict_backward: Callable[[], Flow] | None,
    ) -> None:
        self.flow, self.confidence, self.task = flow, confidence, task
        self._predict_backward = predict_backward

    @functools.cached_property
    def backward(self) -> Flow:
        """The flow from the second frame to the first, computed on first use."""
        if self._predict_backward is None:
            raise AttributeError(ONE_DIRECTION)
        refuse_after_fork()
        return self._predict_backward()

    @functools.cached_property
    def occlusion(self) -> Bool[np.ndarray, "height width"]:
        """Where the forward and the backward flow disagree. For stereo, that is the left-right check."""
        refuse_after_fork()
        return np.array(_occlusion(self.flow, self.backward))

    @property
    def disparity(self) -> Float32[np.ndarray, "height width"]:
        """The left view's disparity. Only a model with `signed_disparity` gives negative ones."""
        if self.task != "stereo":
            raise AttributeError("This is a flow model's result: only a stereo checkpoint gives disparity.")
        return 0 - self.flow[..., 0]  # A plain minus would give negative zeros.

    def warp(self, frame2: Any, *, nearest: bool | None = None) -> Shaped[np.ndarray, "height width ..."]:
        """The second frame moved onto the first, in its own dtype and channels. Zero where the flow leaves the frame.

        Args:
            frame2: a path, a Pillow image, or any (H, W) or (H, W, C) array on the second frame's grid.
            nearest: take the nearest pixel, as masks and label maps need, and do not blend four. By default that is
                done for booleans, palette images and integers, except uint8 and uint16, which frames have.
        """
        return warp_array(frame2, self.flow, nearest)

    def picture(self, scale: float | None = None) -> UInt8[np.ndarray, "height width 3"]:
        """The flow or disparity in colours, which are full at `scale` pixels."""
        return viz.flow_to_rgb(self.disparity[..., None] if self.task == "stereo" else self.flow, scale)

    def __getstate__(self) -> dict[str, Any]:
        """The model stays behind, so the backward flow is computed first."""
        backward = {"backward": self.backward} if self._predict_backward else {}
        return vars(self) | backward | {"_predict_backward": None}

    def __repr__(self) -> str:
        height, width, _ = self.flow.shape
        length = np.nanmean(np.linalg.norm(self.flow, axis=-1))
        return f"<{self.task} result, {width}×{height}, mean length {length:.2f} px>"

    def _repr_png_(self) -> bytes:
        return cv2.imencode(".png", self.picture()[..., ::-1])[1].tobytes()
