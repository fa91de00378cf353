"""A video's packets, and what their times say of its frames: how many, how fast, and which are lost."""

import contextlib
import heapq
import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

_PROBED_FRAMES = 9
_SECOND_FIELD = 0.75  # Of a frame's time. A packet that follows a frame sooner is that frame's other half.
_HONEST_FORMATS = ("mov", "matroska", "flv")  # They store their duration. For the others, FFmpeg may guess it.


class Timeline(NamedTuple):
    length: int
    rate: float
    """Frames a second, or zero if the file gives no hint."""
    claimed_length: int
    """More than `length` if the file has been cut short."""
    gaps: list[int]
    """The frames after which time skips: the file may have lost some without trace."""


def has_times(stream: Any) -> bool:
    """AVI numbers its frames as they are stored, which with B-frames is not as they are shown."""
    return not (stream.container.format.name == "avi" and stream.codec_context.has_b_frames)


def field_time(stream: Any) -> float:
    """Where each field may have a packet of its own, how soon after its frame the second one comes. Else zero.

    It is infinite if the frames have no times to tell by.
    """
    start = [*itertools.islice(decoded(stream, 0), 2 * _PROBED_FRAMES)]
    frames = [frame for frame in start if frame is not None]
    times = [frame.pts for frame in frames if frame.pts is not None]
    every_other = len(start) > 3 and all((frame is None) == index % 2 for index, frame in enumerate(start))
    if not (every_other or any(frame.interlaced_frame for frame in frames)):
        return 0
    return _SECOND_FIELD * float(np.median(np.diff(times))) if len(times) > 1 else np.inf


def survey(stream: Any, field: float) -> Timeline:
    """From all packets, without decoding any. A container's own figures count sound, trimmed frames and fields too."""
    container, start, end = stream.container, 0.0, 0.0

    def own_packets() -> Iterator[Any]:
        nonlocal start, end  # Of all streams, in seconds. Sound may begin before zero.
        for packet in _demuxed(container):
            if packet.pts is not None:
                start = min(start, float(packet.pts * packet.time_base))
                end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if packet.stream_index == stream.index:
                yield packet

    stored = [(packet.pts, shown) for packet, shown in _in_time(own_packets())]
    times = sorted(time for time, shown in stored if shown and time is not None)
    untimed = sum(shown and time is None for time, shown in stored)
    if field:
        times = [*dict.fromkeys(itertools.accumulate(times, lambda last, time: last if time - last < field else time))]
    length = len(times) + (0 if field else untimed)

    rate = float(stream.average_rate or 0)
    if len(times) > max(1, 0 if field else untimed) and times[-1] > times[0]:
        mean_rate = (len(times) - 1) / float((times[-1] - times[0]) * stream.time_base)
        usual_rate = 1 / float((np.median(np.diff(times)) or 1) * stream.time_base)
        if not min(mean_rate, usual_rate) / 1.2 < rate < max(mean_rate, usual_rate) * 1.2:
            rate = mean_rate
    rate = rate or float(stream.guessed_rate or 0)

    missing = 0
    if container.format.name == "avi":  # It counts, and hides a loss by numbering on.
        missing = stream.frames - len(stored)
    elif container.format.name.startswith(_HONEST_FORMATS) and container.duration:
        missing = round(beyond) if (beyond := (container.duration / 1e6 - (end - start)) * rate) > 2.5 else 0
    steps, rounding = np.diff([] if untimed else times), stream.time_base <= Fraction(1, 1000)
    usual = np.percentile(steps, 25, method="lower") if len(steps) else 0
    gaps = np.flatnonzero(steps > 1.5 * usual + rounding)
    return Timeline(length, rate, length + max(missing, 0), [*map(int, gaps)])


def decoded(stream: Any, field: float) -> Iterator[Any]:
    """The frames, with None for each lost one. Those are found by their times, since frames are stored out of order."""
    import av

    due: list[int] = []
    is_timed, last = has_times(stream), -np.inf

    def lost_before(now: float) -> Iterator[None]:
        nonlocal last
        while due and due[0] <= now:
            if (time := heapq.heappop(due)) < now and time - last >= field:
                last = time
                yield None
        last = now

    for packet, shown in itertools.chain(_in_time(_demuxed(stream.container, stream)), [(None, False)]):
        has_time = is_timed and packet is not None and packet.pts is not None
        if has_time and shown:
            heapq.heappush(due, packet.pts)  # type: ignore[union-attr]
        try:
            frames = stream.codec_context.decode(packet)  # None empties the decoder.
        except av.FFmpegError:
            frames = [None] if shown and not has_time else []
        for frame in frames:
            if frame is not None and frame.pts is not None:
                yield from lost_before(frame.pts)
            yield frame
    yield from lost_before(np.inf)


def _demuxed(container: Any, *streams: Any) -> Iterator[Any]:
    """As far as the file can be read."""
    import av

    with contextlib.suppress(av.FFmpegError, IndexError):  # PyAV fails on a stream that begins midway.
        yield from (packet for packet in container.demux(*streams) if packet.size)


def _in_time(packets: Iterator[Any]) -> Iterator[tuple[Any, bool]]:
    """Each packet, and whether it is meant to be shown. What a cut left before the first keyframe is not."""
    shift, latest, start = 0, None, None
    for packet in packets:
        if packet.dts is not None and packet.pts is not None:
            if latest is not None and packet.dts < latest:  # Files that were joined start their clocks anew.
                shift += latest - packet.dts + (packet.duration or 1)
            latest, packet.pts = packet.dts, packet.pts + shift
        if start is None and packet.is_keyframe:
            start = -np.inf if packet.pts is None else packet.pts
        yield packet, start is not None and not packet.is_discard and (packet.pts is None or packet.pts >= start)
