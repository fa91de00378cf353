"""Clips whose motion is known exactly: layers that shake and turn, and particles in a channel."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

from iofpl_jax.data import SceneConfig, open_dataset
from iofpl_jax.data.synthetic.randomness import smooth_noise

Size = tuple[int, int]
Points = Float[np.ndarray, "points 2"]


class Layers(NamedTuple):
    frames: list[UInt8[np.ndarray, "height width 3"]]
    poses: Float[np.ndarray, "frames 2 3 3"]
    """From the first frame to each, for the background and for the disc."""
    disc: Float[np.ndarray, "frames height width"]

    def tracks(self, points: Points) -> tuple[Float[np.ndarray, "frames points 2"], Bool[np.ndarray, " points"]]:
        """Where the first frame's points go, and which of them stay in view."""
        on_disc = self.disc[0][tuple(points.astype(int).T[::-1])] > 0.5
        tracks = np.einsum("fpij,pj->fpi", self.poses[:, np.int32(on_disc), :2], np.c_[points, np.ones(len(points))])
        inside = tracks.clip(0, np.array(self.disc.shape[:0:-1]) - 1)
        x, y = np.moveaxis(inside.round().astype(int), -1, 0)
        is_seen = (self.disc[np.arange(len(x))[:, None], y, x] > 0.5) == on_disc
        return tracks, (is_seen & (inside == tracks).all(-1)).all(0)


def layers(seed: int, size: Size, length: int, speed: float) -> Layers:
    """A disc crosses a background, and turns, by `speed` px a frame. The camera sways by about as much."""
    rng, (height, width) = np.random.default_rng(seed), size
    scenes = open_dataset("synthetic", split="val", scenes=SceneConfig((2 * height, 2 * width)))
    textures, margin = (
        [scenes[2 * seed + layer].frame1 for layer in (0, 1)],
        _pose((0, 0), 0, (-width / 2, -height / 2)),
    )
    centre, phases = np.array([0.3 * width, 0.5 * height]), rng.uniform(0, 2 * np.pi, 3)
    circle = cv2.circle(np.zeros(size, np.float32), np.int32(centre).tolist(), height // 4, 1, -1)
    frames, poses, discs = [], [], []
    for time in range(length):
        sway = speed * (np.sin(0.7 * time + phases) - np.sin(phases))
        camera = _pose((width / 2, height / 2), 0.1 * sway[2], sway[:2])
        poses.append([camera, camera @ _pose(centre, 0.5 * speed * time, (speed * time, 0))])
        back, front = (
            cv2.warpAffine(texture, (pose @ margin)[:2], size[::-1], flags=cv2.INTER_CUBIC)
            for texture, pose in zip(textures, poses[-1], strict=True)
        )
        discs.append(disc := cv2.warpAffine(circle, poses[-1][1][:2], size[::-1]))
        frame = back + disc[..., None] * (np.float32(front) - back) + rng.normal(0, 2, back.shape)
        frames.append(frame.clip(0, 255).round().astype(np.uint8))
    return Layers(frames, np.array(poses), np.array(discs))


def _pose(centre: object, degrees: float, shift: object) -> Float[np.ndarray, "3 3"]:
    turn = cv2.getRotationMatrix2D(np.array(centre, float).tolist(), float(degrees), 1)
    turn[:, 2] += shift
    return np.vstack([turn, [0, 0, 1]])


def channel_profile(rows: Float[np.ndarray, " rows"], height: int, peak: float) -> Float[np.ndarray, " rows"]:
    """Poiseuille's parabola, between walls at the frame's edges."""
    return peak * (1 - (2 * (rows + 0.5) / height - 1) ** 2)


def channel(size: Size, shots: int, peak: float) -> list[UInt8[np.ndarray, "height width"]]:
    """Double frames of faint particles that move right by `channel_profile`, over a bed of stronger contrast."""
    rng, (height, width) = np.random.default_rng(0), size
    bed, frames = 90 + 20 * (smooth_noise(rng, *size, 3) + smooth_noise(rng, *size, 9)), []
    for _ in range(shots):
        x, y = rng.uniform((-peak - 3, -3), (width + 3, height + 3), (height * width // 25, 2)).T
        brightness = rng.uniform(20, 45, len(x))
        for moved in (x, x + channel_profile(y, height, peak)):
            across, down = (np.exp(-((np.arange(n) - at[:, None]) ** 2) / 2) for n, at in ((width, moved), (height, y)))
            frame = bed + (down * brightness[:, None]).T @ across + rng.normal(0, 1, size)
            frames.append(frame.clip(0, 255).round().astype(np.uint8))
    return frames
