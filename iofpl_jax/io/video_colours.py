"""From a decoded video frame to RGB, also for the colour matrices that FFmpeg's scaler refuses."""

from typing import Any

import numpy as np

from iofpl_jax.io.images import Frame

# The numbers are those of ITU-T H.273.
BT_709, UNSPECIFIED, BT_601, _YCGCO, _BT_2020, _ICTCP = 1, 2, 6, 8, 9, 14

_NEUTRAL = np.array([0, 0.5, 0.5], np.float32)
_TO_LMS = np.array([[1688, 2146, 262], [683, 2951, 462], [99, 309, 3688]]) / 4096
_TO_ICTCP = np.array([[2048, 2048, 0], [6610, -13613, 7003], [17933, -17390, -543]]) / 4096
# ICtCp's transfer curve belongs between its two matrices. Leaving it out shifts strong colours, in all frames alike.
_TO_RGB = {_YCGCO: np.array([[1, -1, 1], [1, 1, 0], [1, -1, -1]]), _ICTCP: np.linalg.inv(_TO_ICTCP @ _TO_LMS)}


def to_rgb(frame: Any) -> Frame:
    """uint16 for more than eight bits, else uint8."""
    is_deep = frame.format.components[0].bits > 8 and frame.format.name != "pal8"
    wanted, matrix = "rgb48le" if is_deep else "rgb24", frame.colorspace
    if matrix not in _TO_RGB:
        try:
            return frame.to_ndarray(format=wanted)
        except (OSError, NotImplementedError):
            pass  # The other refused matrices are near BT.2020's, and the primaries and the curve play no part.
    frame.colorspace = _BT_2020
    frame.color_primaries = frame.color_trc = UNSPECIFIED
    if matrix not in _TO_RGB:
        return frame.reformat(format=wanted).to_ndarray()

    # Any matrix leaves the planes as they are, as long as it is the same before and after.
    planes = frame.to_ndarray(format="yuv444p16le", dst_color_range="JPEG") / np.float32(65535) - _NEUTRAL
    colours, dtype = planes @ _TO_RGB[matrix].T.astype(np.float32), np.uint16 if is_deep else np.uint8
    return np.rint(colours.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
