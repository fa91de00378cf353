"""Flow, disparity and errors as colours. Unknown (NaN) pixels are black."""

import functools

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from iofpl_jax.io.flow import as_field, split_known

Picture = UInt8[np.ndarray, "height width 3"]

SMALLEST_SCALE = 0.5  # In pixels, so that the noise of a still scene stays pale.
_RARE = 0.02  # So few pixels of the other sign are taken for errors.

# The Middlebury colour wheel (Baker et al.): six hues, spaced by how well the eye tells their blends apart.
_HUES = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [1, 0, 1], [1, 0, 0]], np.float32)
_HUE_POSITIONS = np.array([0, 15, 21, 25, 36, 49, 55]) / 55
_ANGLES, _SHADES = 1024, 511


@functools.cache
def _wheel() -> Picture:
    """A row for each angle, and a column for each saturation."""
    hues = np.stack([np.interp(np.linspace(0, 1, _ANGLES), _HUE_POSITIONS, hue) for hue in _HUES.T], -1)
    return np.rint(255 * (1 - np.linspace(0, 1, _SHADES)[:, None] * (1 - hues[:, None]))).astype(np.uint8)


def colour_scale(flow: Float[np.ndarray, "height width components"]) -> float:
    """A speed to show at full saturation: the 99th percentile, so that a few outliers do not bleach the rest."""
    return _scale_of(np.sqrt(sum(np.square(component) for component in np.moveaxis(as_field(flow), -1, 0))))


def _scale_of(speeds: Float[np.ndarray, "..."]) -> float:
    some = speeds[..., ::3, ::3] if speeds.size > 2**14 else speeds  # A lattice tells as much.
    if not (known := some[np.isfinite(some)]).size:
        return SMALLEST_SCALE
    known.partition(rank := round(0.99 * (known.size - 1)))
    return max(float(known[rank]), SMALLEST_SCALE)


def flow_to_rgb(flow: Float[np.ndarray, "height width components"], scale: float | None = None) -> Picture:
    """Hue shows direction (right is red, down yellow, left cyan, up violet) and saturation speed, full at `scale`.

    A field of one component is disparity, which runs from dark blue (far) to red (near). If it has both signs, dark
    blue is −`scale`.

    Args:
        flow: (H, W, 2), or (H, W, 1). The result is (H, W, 3) uint8.
        scale: in pixels; by default the 99th percentile of the speed, from every third row and column of a large field.

    >>> flow_to_rgb(np.array([[[0.0, 0.0], [5.0, 0.0]]]), scale=5).tolist()
    [[[255, 255, 255], [255, 0, 0]]]
    """
    field = as_field(flow)
    if field.shape[-1] == 1:
        return _disparity_to_rgb(field, scale or colour_scale(field))
    speeds, angles = cv2.cartToPolar(*cv2.split(field.reshape(-1, *field.shape[-2:])))
    known = speeds < np.inf
    angles *= (_ANGLES - 1) / (2 * np.pi)
    speeds *= (_SHADES - 1) / (scale or _scale_of(speeds))
    np.minimum(speeds, _SHADES - 1, out=speeds)
    if max(speeds.shape) < np.iinfo(np.int16).max:  # `remap` has 16-bit coordinates.
        picture = cv2.remap(_wheel(), speeds, angles, cv2.INTER_NEAREST)
    else:
        picture = _wheel()[tuple(np.rint(np.where(known, (angles, speeds), 0)).astype(int))]
    return (picture if known.all() else cv2.copyTo(picture, known.view(np.uint8))).reshape(*field.shape[:-1], 3)


def _disparity_to_rgb(field: Float[np.ndarray, "height width 1"], scale: float) -> Picture:
    values, known = split_known(field)
    level = np.clip(values[..., 0] / scale, -1, 1)
    has_both_signs = min((values < -SMALLEST_SCALE).mean(), (values > SMALLEST_SCALE).mean()) > _RARE
    return _mapped((1 + level) / 2 if has_both_signs else abs(level), cv2.COLORMAP_TURBO) * known[..., None]


def error_to_rgb(error: Float[np.ndarray, "height width"]) -> Picture:
    """A logarithmic scale from dark blue (0.1 px or less) through green (1 to 3 px) to dark red (30 px or more).

    Args:
        error: (H, W), in pixels. The result is (H, W, 3) uint8.

    >>> error_to_rgb(np.array([[0.1, 2, 30]])).argmax(-1).tolist()  # Blue, green, red.
    [[2, 1, 0]]
    """
    known = np.isfinite(error)
    level = np.log(np.clip(np.where(known, error, 0), 0.1, 30) / 0.1) / np.log(300)
    return _mapped(level, cv2.COLORMAP_TURBO) * known[..., None]


def _mapped(level: Float[np.ndarray, "height width"], colour_map: int) -> Picture:
    return cv2.applyColorMap(np.rint(12 + 243 * level).astype(np.uint8), colour_map)[..., ::-1]
