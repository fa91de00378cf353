"""Video, streamed through PyAV. It is imported on use, since a pair of frames need not wait for it."""

import contextlib
import heapq
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import check_size, opened, replacing
from iofpl_jax.io.images import Frame

_H264 = ("libx264", "yuv420p", {"crf": "18", "preset": "superfast"})
CODECS = {
    **dict.fromkeys((".mp4", ".mov", ".mkv"), _H264),
    ".avi": ("mjpeg", "yuvj420p", {"qmin": "2", "qmax": "2"}),
    ".webm": ("libvpx-vp9", "yuv420p", {"crf": "24", "b": "0", "deadline": "realtime", "cpu-used": "6"}),
}


class Video:
    """A video file, which can be iterated any number of times. `length` is the container's estimate."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._stream() as stream:
            self.rate = float(stream.average_rate or stream.guessed_rate or 0)
            self.length = stream.frames or round((stream.container.duration or 0) / 1e6 * self.rate)
            check_size(path, stream.height, stream.width)
            self.length = self.length or sum(packet is not None for packet in _packets(stream))  # A live recording.
        self._times: list[float] = []

    @contextlib.contextmanager
    def _stream(self) -> Iterator[Any]:
        import av

        advice = "is truncated or not a video. Give a video, a folder, or two frames."
        with opened(self.path):
            try:
                source = av.open(str(self.path.expanduser().absolute()), metadata_errors="ignore")
            except av.FFmpegError as error:
                raise InputError(f"{self.path} {advice}") from error
        with source:
            stream = source.streams.best("video")
            if stream is None or stream.codec_context is None:
                raise InputError(f"{self.path} {advice}")
            yield stream

    def __iter__(self) -> Iterator[Frame | None]:
        """Upright frames, with None in the place of each that is damaged."""
        with self._stream() as stream:
            self._times, is_timed = [], _has_times(stream)
            for frame in _decoded(stream):
                self._times.append(frame.pts if is_timed and frame and frame.pts is not None else np.nan)
                yield None if frame is None or frame.is_corrupt else _upright_rgb(frame)

    def gaps(self) -> list[int]:
        """The frames of the last reading after which a steady rate skips: the file may have lost some without trace."""
        steps = np.diff(self._times)
        known = steps[np.isfinite(steps)]
        usual = np.median(known) if len(known) else 0
        is_steady = usual > 0 and np.mean(abs(known - usual) < 0.1 * usual) > 0.9
        return np.flatnonzero(steps > 1.5 * usual).tolist() if is_steady else []


def _has_times(stream: Any) -> bool:
    """AVI numbers its frames as they are stored, which with B-frames is not as they are shown."""
    return not (stream.container.format.name == "avi" and stream.codec_context.has_b_frames)


def _decoded(stream: Any) -> Iterator[Any]:
    """Frames are shown in another order than they are stored, so the lost ones are found by their times."""
    import av

    due: list[int] = []
    has_times = _has_times(stream)
    for packet in _packets(stream):
        is_timed = has_times and packet is not None and packet.pts is not None
        if is_timed and not packet.is_discard:
            heapq.heappush(due, packet.pts)
        try:
            frames = stream.codec_context.decode(packet)
        except av.FFmpegError:
            frames = [] if is_timed or packet is None else [None]
        for frame in frames:
            now = None if frame is None else frame.pts
            while now is not None and due and due[0] <= now:
                if heapq.heappop(due) < now:
                    yield None
            yield frame
    yield from [None] * len(due)


def _packets(stream: Any) -> Iterator[Any]:
    """As far as the file can be read, and then None, which empties the decoder."""
    import av

    shift, latest = 0, None
    with contextlib.suppress(av.FFmpegError):
        for packet in (packet for packet in stream.container.demux(stream) if packet.size):
            if packet.dts is not None and packet.pts is not None:
                if latest is not None and packet.dts < latest:  # Files that were joined start their clocks anew.
                    shift += latest - packet.dts + (packet.duration or 1)
                latest, packet.pts = packet.dts, packet.pts + shift
            yield packet
    yield None


def _upright_rgb(frame: Any) -> Frame:
    is_deep = frame.format.components[0].bits > 8 and frame.format.name != "pal8"
    pixels = frame.to_ndarray(format="rgb48le" if is_deep else "rgb24")
    return np.ascontiguousarray(np.rot90(pixels, round(frame.rotation / 90)))


@contextlib.contextmanager
def video_writer(path: Path, rate: float, size: tuple[int, int]) -> Iterator[Callable[[Frame], None]]:
    """Yields a function that appends an 8-bit frame. Codecs need even sides, so an odd one repeats its edge."""
    import av

    codec, pixel_format, options = CODECS[path.suffix.lower()]
    if codec not in av.codecs_available:
        raise InputError(f"Cannot write {path}: this PyAV has no {codec}. Try .avi, or write a folder.")
    try:
        with replacing(path) as temporary, av.open(str(temporary.absolute()), "w") as output:
            stream: Any = output.add_stream(codec, Fraction(rate).limit_denominator(1001), options=options)
            stream.height, stream.width = (side + side % 2 for side in size)
            stream.pix_fmt = pixel_format

            def append(frame: Frame) -> None:
                even: Any = np.pad(frame, ((0, size[0] % 2), (0, size[1] % 2), (0, 0)), mode="edge")
                output.mux(stream.encode(av.VideoFrame.from_ndarray(even, "rgb24")))

            yield append
            output.mux(stream.encode())
    except av.FFmpegError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
