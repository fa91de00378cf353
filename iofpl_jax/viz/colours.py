"""Flow, disparity and errors as colours. Unknown (NaN) pixels are black."""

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
_WHEEL = np.stack([np.interp(np.linspace(0, 1, 1024), _HUE_POSITIONS, hue) for hue in _HUES.T], -1).astype(np.float32)


def colour_scale(flow: Float[np.ndarray, "height width components"]) -> float:
    """A speed to show at full saturation: the 99th percentile, so that a few outliers do not bleach the rest."""
    values, known = split_known(as_field(flow))
    speeds = _speeds(values)[known]
    return max(float(np.percentile(speeds, 99)) if speeds.size else 0.0, SMALLEST_SCALE)


def flow_to_rgb(flow: Float[np.ndarray, "height width components"], scale: float | None = None) -> Picture:
    """Hue shows direction (right is red, down yellow, left cyan, up violet) and saturation speed, full at `scale`.

    A field of one component is disparity, which runs from dark blue (far) to red (near). If it has both signs, dark
    blue is −`scale`.

    Args:
        flow: (H, W, 2), or (H, W, 1). The result is (H, W, 3) uint8.
        scale: in pixels; by default the 99th percentile of the speed.

    >>> flow_to_rgb(np.array([[[0.0, 0.0], [5.0, 0.0]]]), scale=5).tolist()
    [[[255, 255, 255], [255, 0, 0]]]
    """
    values, known = split_known(as_field(flow))
    scale = scale or colour_scale(flow)
    strength = np.minimum(_speeds(values) / scale, 1)
    if values.shape[-1] == 1:
        if min((values < -SMALLEST_SCALE).mean(), (values > SMALLEST_SCALE).mean()) > _RARE:
            strength = (1 + np.sign(values[..., 0]) * strength) / 2
        return _mapped(strength, cv2.COLORMAP_TURBO) * known[..., None]
    # Plane by plane: NumPy is several times slower along a short last axis, and a video draws every frame.
    turns = np.arctan2(values[..., 1].copy(), values[..., 0].copy()) / (2 * np.pi)
    places = ((turns + (turns < 0)) * (len(_WHEEL) - 1)).astype(np.intp)
    planes = [np.rint(255 * (1 - strength * (1 - hue).take(places))).astype(np.uint8) * known for hue in _WHEEL.T]
    return cv2.merge(planes) if strength.ndim == 2 else np.stack(planes, -1)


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


def _speeds(values: Float[np.ndarray, "height width components"]) -> Float[np.ndarray, "height width"]:
    return np.sqrt(sum(np.square(component) for component in np.moveaxis(values, -1, 0)))


def _mapped(level: Float[np.ndarray, "height width"], colour_map: int) -> Picture:
    return cv2.applyColorMap(np.rint(12 + 243 * level).astype(np.uint8), colour_map)[..., ::-1]
