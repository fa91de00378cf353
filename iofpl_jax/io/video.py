"""Video, streamed through OpenCV's FFmpeg."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import check_size, opened, replacing
from iofpl_jax.io.images import Frame

CODECS = {".mp4": "mp4v", ".mov": "mp4v", ".mkv": "mp4v", ".avi": "MJPG", ".webm": "VP90"}


class Video:
    """A video file, which can be iterated any number of times. `length` is the container's estimate."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._capture() as capture:
            self.length = max(0, int(capture.get(cv2.CAP_PROP_FRAME_COUNT)))
            self.rate = capture.get(cv2.CAP_PROP_FPS)
            check_size(path, int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT)), int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)))

    @contextlib.contextmanager
    def _capture(self) -> Iterator[cv2.VideoCapture]:
        with opened(self.path):
            capture = cv2.VideoCapture(str(self.path.absolute()), cv2.CAP_FFMPEG)
        try:
            if not capture.isOpened():
                raise InputError(f"{self.path} is truncated or not a video. Give a video, a folder, or two frames.")
            yield capture
        finally:
            capture.release()

    def __iter__(self) -> Iterator[Frame]:
        with self._capture() as capture:
            while (frame := capture.read()[1]) is not None:
                yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)


@contextlib.contextmanager
def video_writer(path: Path, rate: float, size: tuple[int, int]) -> Iterator[Callable[[Frame], None]]:
    """Yields a function that appends an 8-bit frame. Codecs need even sides, so an odd one repeats its edge."""
    with replacing(path) as temporary:
        codec = cv2.VideoWriter.fourcc(*CODECS[path.suffix.lower()])
        writer = cv2.VideoWriter(str(temporary), codec, rate, (size[1] + size[1] % 2, size[0] + size[0] % 2))
        if not writer.isOpened():
            raise InputError(f"Cannot write {path}: OpenCV has no such encoder here. Try .avi, or write a folder.")

        def append(frame: Frame) -> None:
            bgr = cv2.cvtColor(frame, cv2.COLOR_RGB2BGR)
            writer.write(cv2.copyMakeBorder(bgr, 0, size[0] % 2, 0, size[1] % 2, cv2.BORDER_REPLICATE))

        try:
            yield append
        finally:
            writer.release()
