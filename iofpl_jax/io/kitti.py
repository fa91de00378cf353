"""KITTI's 16-bit PNGs: RGB for flow, (R − 32768) / 64 and valid where B ≠ 0; grey for disparity, value / 256."""

import cv2
import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io import png
from iofpl_jax.io.files import PathLike, opened, write_bytes

RANGES = {2: (-512, 32767 / 64), 1: (0, 65535 / 256)}  # By the number of channels.


def read(path: PathLike) -> Float32[np.ndarray, "height width channels"]:
    with opened(path) as stream:
        content = stream.read()
    depth = png.bit_depth(path, content)
    if depth != 16:
        raise InputError(
            f"{path} is an {depth}-bit PNG, so a picture: flow and disparity need KITTI's 16-bit encoding. "
            "Give the original file, not a colour rendering or a re-saved copy."
        )
    codes = png.decode(path, content).astype(np.float32)
    if codes.ndim == 2:
        return np.where(codes > 0, codes / 256, np.float32("nan"))[..., None]
    return np.where(codes[..., 2:] > 0, (codes[..., :2] - 32768) / 64, np.float32("nan"))


def write(path: PathLike, values: Float32[np.ndarray, "height width channels"]) -> None:
    is_flow = values.shape[-1] == 2
    valid = ~np.isnan(values[..., :1])
    codes = np.rint(np.where(valid, values.astype(float) * 64 + 32768 if is_flow else values * 256.0, 0))
    beyond = ((codes < 0) | (codes > 65535)).any(-1)
    if beyond.any():
        limits = "values from {:g} to {:g}".format(*RANGES[values.shape[-1]])
        raise InputError(
            f"Cannot write {path}: a KITTI PNG holds {limits}, but {beyond.sum()} pixels lie outside that "
            f"(values run from {np.nanmin(values):g} to {np.nanmax(values):g}). Use .pfm or .npy."
        )
    # A disparity code of zero means invalid, so the smallest valid one is 1. OpenCV wants BGR.
    codes = np.concatenate([valid, codes[..., ::-1]], axis=-1) if is_flow else np.maximum(codes, valid)
    write_bytes(path, cv2.imencode(".png", codes.astype(np.uint16))[1].tobytes())
