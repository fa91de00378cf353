"""Videos as other programs write them. Each frame is flat, and as bright as its number says: 8 a frame."""

import re
from fractions import Fraction

import av
import numpy as np

SIZE = (64, 64)


def flat_frames(count):
    return [np.full((*SIZE, 3), 8 * number, np.uint8) for number in range(count)]


def numbers(frames):
    return [None if frame is None else round(frame.mean() / 8) for frame in frames]


def write(path, frames, codec="libx264", pixel_format="yuv420p", times=None, sound_seconds=0, tags=(), **options):
    """`times` are in milliseconds, and leave the file without a rate. A frame is RGB, or planes of `pixel_format`."""
    with av.open(str(path), "w") as output:
        stream = output.add_stream(codec, 1000 if times else 25, options=options)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *frames[0].shape[:2], pixel_format
        for name, value in dict(tags).items():
            setattr(encoder, name, value)
        sound = output.add_stream("aac", 8000, layout="mono") if sound_seconds else None
        for number, pixels in enumerate(frames):
            planes = np.ascontiguousarray(np.moveaxis(pixels, -1, 0))
            frame = av.VideoFrame.from_ndarray(*((planes, pixel_format) if tags else (np.array(pixels), "rgb24")))
            frame.pts = times[number] if times else number
            for name, value in dict(tags).items():
                setattr(frame, name, value)
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound_seconds), np.float32), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            output.mux([*sound.encode(silence), *sound.encode()])
    return path


def copy_stream(source, target, change):
    """`change` gets the list of packets, and returns those to keep."""
    with av.open(str(source)) as old, av.open(str(target), "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        for packet in change([packet for packet in old.demux(video=0) if packet.size]):
            packet.stream = stream
            new.mux(packet)
    return target


def set_display_matrix(path, a, b, c, d):
    """In an MP4's track header."""
    plain, changed = (
        (np.array([*m[:2], 0, *m[2:], 0, 0, 0, 2**14]) << 16).astype(">i4") for m in ((1, 0, 0, 1), (a, b, c, d))
    )
    before, _, after = path.read_bytes().rpartition(plain.tobytes())
    path.write_bytes(before + changed.tobytes() + after)


def field_coded(path, count):
    """H.264 with each field in a packet of its own. No free encoder writes that, so this one stores raw blocks."""

    def golomb(*values):
        return "".join("0" * ((value + 1).bit_length() - 1) + f"{value + 1:b}" for value in values)

    def padded(bits):
        return bits + "0" * (-len(bits) % 8)

    def unit(kind, bits):
        body = int(padded(bits + "1"), 2).to_bytes(len(padded(bits + "1")) // 8)
        return bytes([0, 0, 0, 1, 0x60 | kind]) + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", body)

    across, down = SIZE[1] // 16, SIZE[0] // 32
    sequence = f"{77:08b}{0:08b}{30:08b}" + golomb(0, 0, 0, 0, 1) + "0" + golomb(across - 1, down - 1) + "00100"
    picture = golomb(0, 0) + "00" + golomb(0, 0, 0) + "000" + golomb(0, 0, 0) + "000"
    content = b""
    for number in range(count):
        block = f"{round(16 + 8 * number * 219 / 255):08b}" * 256 + f"{128:08b}" * 128
        top = golomb(0, 7, 0) + "0000" + "10" + golomb(number % 2) + "0000" + "00" + golomb(0)
        bottom = golomb(0, 7, 0) + "0000" + "11" + "0001" + "0" + golomb(0)
        content += unit(7, sequence) + unit(8, picture)
        for kind, bits in ((5, top), (1, bottom)):
            for _ in range(across * down):
                bits = padded(bits + golomb(25)) + block
            content += unit(kind, bits)
    (raw := path.with_suffix(".h264")).write_bytes(content)

    def timed(packets):
        assert len(packets) == 2 * count
        for index, packet in enumerate(packets):
            packet.time_base, packet.pts, packet.dts, packet.duration = Fraction(1, 50), index, index, 1
        return packets

    return raw if path == raw else copy_stream(raw, path, timed)
