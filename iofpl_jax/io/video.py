"""Video, streamed through PyAV. It is imported on use, since a pair of frames need not wait for it."""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from iofpl_jax.errors import InputError
from iofpl_jax.io import timeline, video_colours
from iofpl_jax.io.files import check_size, local_path, opened, replacing
from iofpl_jax.io.images import Frame
from iofpl_jax.io.orientation import displayed

_H264 = ("libx264", "yuv420p", {"crf": "18", "preset": "superfast"})
CODECS = {
    **dict.fromkeys((".mp4", ".mov", ".mkv"), _H264),
    ".avi": ("mjpeg", "yuvj420p", {"qmin": "2", "qmax": "2"}),
    ".webm": ("libvpx-vp9", "yuv420p", {"crf": "24", "b": "0", "deadline": "realtime", "cpu-used": "6"}),
    ".gif": ("gif", "pal8", {}),
}
_JPEG_STARTS = (b"\xff\xd8", b"--")  # A picture, or the boundary that a web camera puts before one.
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_FASTEST_GIF = 50.0  # Browsers slow a faster one down to ten frames a second.


class Video:
    """A video file, which can be iterated any number of times. See `Timeline` for its attributes."""

    def __init__(self, path: Path) -> None:
        self.path = local_path(path)
        with self._stream() as stream:
            if any(size := (stream.codec_context.height, stream.codec_context.width)):
                check_size(path, *size)
            self._field_time = timeline.field_time(stream)
        with self._stream() as stream:
            self.length, self.rate, self.claimed_length, self.gaps = timeline.survey(stream, self._field_time)
            self.pixel_aspect = stream.sample_aspect_ratio or 1
        if self._field_time == np.inf:  # Only the decoder knows which packets belong together.
            with self._stream() as stream:
                self.length = self.claimed_length = sum(1 for _ in timeline.decoded(stream, 0))

    @contextlib.contextmanager
    def _stream(self) -> Iterator[Any]:
        import av

        advice = "is truncated or not a video. Give a video, a folder, or two frames."
        # Before version 19, PyAV must be told to bear with titles that are not UTF-8. Since then it cannot be told.
        lenient: Any = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
        with opened(self.path) as file:
            start = file.read(132)
            if start[128:] == b"DICM":
                raise InputError(f"{self.path} is a DICOM file. Export its frames as a TIFF stack, or as a folder.")
            try:
                source = av.open(str(self.path.absolute()), **lenient)
            except av.FFmpegError as error:
                raise InputError(f"{self.path} {advice}") from error
        with source:
            stream = source.streams.best("video")
            # FFmpeg picks what JPEG pictures it can find out of a container that it does not know.
            is_scavenged = source.format.name in ("mjpeg", "jpeg_pipe") and not start.lstrip().startswith(_JPEG_STARTS)
            if stream is None or stream.codec_context is None or is_scavenged:
                raise InputError(f"{self.path} {advice}")
            yield stream

    def __iter__(self) -> Iterator[Frame | None]:
        """Upright frames of one size, with None in the place of each that is damaged."""
        with self._stream() as stream:
            size = ""
            for number, frame in enumerate(timeline.decoded(stream, self._field_time)):
                if frame is None or frame.is_corrupt:
                    yield None
                    continue
                pixels = self._upright_rgb(frame)
                before, size = size, f"{pixels.shape[1]}×{pixels.shape[0]}"
                if before not in ("", size):
                    raise InputError(
                        f"{self.path} changes size at frame {number}, from {before} to {size}. "
                        "Cut it there, or scale it to one size."
                    )
                yield pixels

    def _upright_rgb(self, frame: Any) -> Frame:
        try:
            pixels = video_colours.to_rgb(frame)
        except (OSError, ValueError, NotImplementedError) as error:
            raise InputError(f"The colours of {self.path} cannot be converted ({error}). Encode it anew.") from error
        matrix = frame.side_data.get("DISPLAYMATRIX")
        return displayed(
            pixels, *((1, 0, 0, 1) if matrix is None else np.frombuffer(matrix, np.int32)[[0, 1, 3, 4]].tolist())
        )


@contextlib.contextmanager
def video_writer(path: Path, rate: float, size: tuple[int, int]) -> Iterator[Callable[[Frame], None]]:
    """Yields a function that appends an 8-bit frame. Most codecs need even sides, so an odd one repeats its edge."""
    import av

    codec, pixel_format, options = CODECS[path.suffix.lower()]
    if codec not in av.codecs_available:
        raise InputError(f"Cannot write {path}: this PyAV has no {codec}. Try .avi, or write a folder.")
    is_gif = codec == "gif"
    padding = [(0, 0 if is_gif else side % 2) for side in size]
    rate = min(rate, _FASTEST_GIF) if is_gif else rate
    try:
        with replacing(path, slowly=True) as temporary, av.open(str(temporary.absolute()), "w") as output:
            stream: Any = output.add_stream(codec, Fraction(rate).limit_denominator(1001), options=options)
            encoder = stream.codec_context
            encoder.height, encoder.width = (side + extra for side, (_, extra) in zip(size, padding, strict=True))
            encoder.pix_fmt = pixel_format
            if not is_gif:
                _tag_colours(encoder)

            def append(frame: Frame) -> None:
                pixels: Any = _paletted(frame) if is_gif else np.pad(frame, (*padding, (0, 0)), mode="edge")
                stored = av.VideoFrame.from_ndarray(pixels, "pal8" if is_gif else "rgb24")
                output.mux(stream.encode(stored.reformat(format=pixel_format, dst_colorspace="ITU601")))

            yield append
            output.mux(stream.encode())
    except av.FFmpegError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def _tag_colours(codec: Any) -> None:
    """Without tags, players take a large video for BT.709. We keep BT.601, which readers that ignore tags assume."""
    codec.colorspace = video_colours.BT_601
    codec.color_primaries = codec.color_trc = video_colours.BT_709
    codec.color_range = _FULL_RANGE if codec.pix_fmt == "yuvj420p" else _LIMITED_RANGE


def _paletted(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Indices, and this frame's own 256 colours as ARGB."""
    picture, palette = Image.fromarray(frame).quantize(256), np.full((256, 4), 255, np.uint8)
    colours = np.reshape(picture.getpalette() or [], (-1, 3))
    palette[: len(colours), 1:] = colours
    return np.array(picture), palette
