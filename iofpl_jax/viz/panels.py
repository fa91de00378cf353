"""Pictures put together: labelled grids, and arrows over a frame."""

from typing import Any

import cv2
import numpy as np
from jaxtyping import Float

from iofpl_jax.io.flow import Field, as_field, split_known
from iofpl_jax.io.images import Frame, as_picture
from iofpl_jax.viz.colours import Picture, colour_scale, error_to_rgb, flow_to_rgb

_GAP, _CAPTION, _LEAST_WIDTH = 4, 20, 256


def panel(rows: list[dict[str, np.ndarray]]) -> Picture:
    """A grid of images, each under its caption. Small images are enlarged so that the captions fit.

    Args:
        rows: each maps captions to images (H, W, 3).

    >>> frames = {name: iofpl_jax.io.read_image(name) for name in ("a.png", "b.png")}
    >>> iofpl_jax.io.write_image("panel.png", panel([frames]))
    """
    tiles = [[_captioned(caption, image) for caption, image in row.items()] for row in rows]
    heights = [max(len(tile) for tile in row) + _GAP for row in tiles]
    width = max(tile.shape[1] for row in tiles for tile in row) + _GAP
    grid = np.full((sum(heights) + _GAP, width * max(map(len, tiles)) + _GAP, 3), 40, np.uint8)
    for index, row in enumerate(tiles):
        top = sum(heights[:index]) + _GAP
        for column, tile in enumerate(row):
            left = column * width + _GAP
            grid[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
    return grid


def _captioned(caption: str, image: np.ndarray) -> Picture:
    picture = as_picture(image.astype(np.float32) if image.dtype == bool else image)
    zoom = -(-_LEAST_WIDTH // max(picture.shape[:2]))
    picture = picture.repeat(zoom, 0).repeat(zoom, 1)
    tile = np.pad(picture, ((_CAPTION, 0), (0, 0), (0, 0)), constant_values=40)
    cv2.putText(tile, caption, (2, _CAPTION - 6), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (235, 235, 235), 1, cv2.LINE_AA)
    return tile


def comparison_row(frame1: Frame, frame2: Frame, flow: Field, truth: Field, task: str) -> dict[str, np.ndarray]:
    """A `panel` row of the frames, a prediction, the truth in the same colours, and the error."""
    flow, truth = (-field[..., :1] if task == "stereo" else field for field in (flow, truth))
    scale, error = colour_scale(truth), np.linalg.norm(flow - truth, axis=-1)
    mean_error = error[np.isfinite(error)].mean() if np.isfinite(error).any() else np.nan
    return {
        "frame 1": frame1,
        "frame 2": frame2,
        "prediction": flow_to_rgb(flow, scale),
        f"truth (full colour at {scale:.1f} px)": flow_to_rgb(truth, scale),
        f"error (mean {mean_error:.2f} px)": error_to_rgb(error),
    }


def draw_arrows(frame: np.ndarray, flow: Float[np.ndarray, "height width 2"], spacing: int | None = None) -> Picture:
    """The frame with arrows of true length, as (H, W, 3) uint8.

    Args:
        frame: (H, W, 3), the first one.
        flow: (H, W, 2).
        spacing: pixels between the arrows. By default, longer arrows stand further apart.

    >>> draw_arrows(iofpl_jax.io.read_image("a.png"), np.full((32, 48, 2), 4.0)).shape
    (32, 48, 3)
    """
    picture, flow = as_picture(frame).copy(), as_field(flow)
    if not spacing:
        usual = int(np.median(np.linalg.norm(split_known(flow[::7, ::7])[0], axis=-1)))
        spacing = max(12, max(picture.shape) // 40, min(usual + 4, min(picture.shape[:2]) // 6))
    starts = np.mgrid[spacing // 2 : picture.shape[0] : spacing, spacing // 2 : picture.shape[1] : spacing]
    points = starts.reshape(2, -1).T[:, ::-1]
    vectors, _ = split_known(flow[points[:, 1], points[:, 0]])
    tips = points + vectors
    back = -vectors * np.minimum(0.4, 4 / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1)) / 2**0.5
    left, right = (tips + back + side * back[:, ::-1] * (1, -1) for side in (1, -1))
    strokes = np.rint(np.stack([points, tips, left, tips, right], 1).clip(-(2**20), 2**20)).astype(np.int32)
    for colour, thickness in (((0, 0, 0), 2), ((255, 235, 60), 1)):
        cv2.polylines(picture, strokes, False, colour, thickness, cv2.LINE_AA)
    return picture


def example_row(pair: Any, components: int) -> dict[str, np.ndarray]:
    """A `panel` row for a training pair. The warped second frame looks like the first if the flow is right."""
    frame1, frame2, flow, valid, backward, backward_valid, *_ = pair
    y, x = np.indices(valid.shape, np.float32)
    warped = cv2.remap(frame2, x + flow[..., 0], y + flow[..., 1], cv2.INTER_LINEAR) * valid[..., None]
    forward = np.where(valid[..., None], flow, np.nan)[..., :components]
    scale = colour_scale(forward)
    row = {"frame 1": frame1, "frame 2": frame2, "frame 2, warped back": warped}
    row[f"truth (full colour at {scale:.1f} px)"] = flow_to_rgb(forward, scale)
    if backward is not None and backward_valid is not None:
        row["backward truth"] = flow_to_rgb(np.where(backward_valid[..., None], backward, np.nan), scale)
    return row
