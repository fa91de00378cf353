"""The rows of `benchmarks.interfaces`: each way into the library, beside a peer or a floor."""

import functools
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import jax
import numpy as np
import onnxruntime

import iofpl_jax
from benchmarks.timing import command, in_turns, side_by_side
from iofpl_jax import io, ops, viz
from iofpl_jax.data import open_dataset
from iofpl_jax.evaluation import evaluate
from iofpl_jax.exporting.formats import export

PEER, FLOOR, COMMAND = 0.5, 2.0, 4.0
"""The goals, as multiples of a peer's time, of a floor's, and of starting JAX."""

load = functools.cache(iofpl_jax.load)


class Row(NamedTuple):
    name: str
    against: str
    goal: float
    measure: Callable[[], tuple[float, float]]
    """Our seconds, and the other's."""


@dataclass
class Bench:
    frames: list[np.ndarray]
    """Three in a row."""
    folder: Path
    peer: str
    """The Python that has PyTorch and ptlflow, if any."""

    def __post_init__(self) -> None:
        self.size, self.pair = self.frames[0].shape[:2], self.frames[1:]
        self.result = load("fast")(*self.pair)
        for name, frame in zip(("a.png", "b.png"), self.pair, strict=True):
            io.write_image(self.folder / name, frame)
        io.write_flow(self.folder / "a.flo", self.result.flow)
        (self.folder / "pairs.txt").write_text("a.png b.png a.flo\n")


def _row(name: str, against: str, goal: float, ours: Callable[[], Any], theirs: Callable[[], Any]) -> Row:
    return Row(name, against, goal, partial(side_by_side, ours, theirs))


def _compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    jitted, placed = jax.jit(function), jax.device_put(arguments)
    return lambda: jax.block_until_ready(jitted(*placed))


def models(bench: Bench) -> Iterator[Row]:
    pair, dis = bench.pair, cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    plain, fast, default = partial(load("default"), *pair), load("fast"), load("default")

    def by_dis() -> Any:
        return dis.calc(*(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in pair), None)

    yield _row("`fast`", "OpenCV's DIS, medium", 2, partial(fast, *pair), by_dis)
    yield _row("`stereo`", "`default`", 1.2, partial(load("stereo"), *pair[::-1]), plain)
    yield _row("`IOFPL_NATIVE=0`, a warm pair", "with the kernels", 2.5, ops.pure_jax()(plain), plain)
    disc = cv2.circle(np.zeros(bench.size, np.uint8), (bench.size[1] // 3,) * 2, bench.size[0] // 5, 1, -1) > 0
    yield _row("`previous=`", "a plain pair", 1.6, partial(plain, previous=bench.frames[0]), plain)
    yield _row("`mask=`", "a plain pair", 2.1, partial(plain, mask=disc), plain)
    yield _row("`result.occlusion`", "a plain pair", 1.6, lambda: plain().occlusion, plain)
    streamed, singly = (lambda: [*default.stream(bench.frames)]), (lambda: [*map(default, bench.frames, pair)])
    yield _row("`stream`", "the pairs one by one", 1, streamed, singly)
    pairs = open_dataset("list", bench.folder / "pairs.txt")
    yield _row("`evaluation.evaluate`", "a plain pair", FLOOR, partial(evaluate, default, pairs), plain)

    floats = [frame / np.float32(255) for frame in pair]
    forward = _compiled(fast.flow, *floats)
    gradient = _compiled(jax.grad(lambda *frames: (fast.flow(*frames) ** 2).sum(), (0, 1)), *floats)
    yield _row("`jit(estimator.flow)`", "the estimator", 1.2, forward, partial(fast, *pair))
    yield _row("the gradient of `fast`'s flow", "its forward pass", 6, gradient, forward)


def exported(bench: Bench) -> Iterator[Row]:
    def measure(name: str) -> tuple[float, float]:
        export(load(name), path := bench.folder / f"{name}.onnx", bench.size)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = len(os.sched_getaffinity(0))
        options.add_session_config_entry("session.force_spinning_stop", "1")  # Or it would slow the library's turn.
        session = onnxruntime.InferenceSession(path, options)
        feeds = {f"frame{index + 1}": frame[None] / np.float32(255) for index, frame in enumerate(bench.pair)}
        return side_by_side(partial(session.run, None, feeds), partial(load(name), *bench.pair))

    for name, goal in (("default", 3), ("fast", 4), ("iofpl", 3)):
        yield Row(f"`{name}` in ONNX Runtime", "the library", goal, partial(measure, name))


def arrays(bench: Bench) -> Iterator[Row]:
    flow, frame, folder = bench.result.flow, bench.pair[1], bench.folder
    grid, floats = np.dstack([*np.indices(bench.size, np.float32)[::-1]]), frame / np.float32(255)

    def remapped(image: np.ndarray) -> Any:
        return cv2.remap(image, grid + flow, None, cv2.INTER_LINEAR)

    def in_hsv() -> Any:
        speed, angle = cv2.cartToPolar(flow[..., 0], flow[..., 1], angleInDegrees=True)
        value = cv2.normalize(speed, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
        return cv2.cvtColor(cv2.merge([np.uint8(angle / 2), np.full_like(value, 255), value]), cv2.COLOR_HSV2RGB)

    def with_arrows() -> None:
        picture, moved = frame.copy(), grid + flow
        for colour, thickness in (((0, 0, 0), 2), ((255, 235, 60), 1)):
            for start, end in zip(
                *(at[12::24, 12::24].astype(int).reshape(-1, 2) for at in (grid, moved)), strict=True
            ):
                cv2.arrowedLine(picture, start, end, colour, thickness, cv2.LINE_AA)

    yield _row("`result.warp`", "`cv2.remap`", 2, partial(bench.result.warp, frame), partial(remapped, frame))
    yield _row("`viz.flow_to_rgb`", "`cv2.cartToPolar` and HSV", 1.5, partial(viz.flow_to_rgb, flow), in_hsv)
    yield _row("`viz.draw_arrows`", "`cv2.arrowedLine`", FLOOR, partial(viz.draw_arrows, frame, flow, 24), with_arrows)
    for name, goal, *arguments in (
        ("warp", FLOOR, floats, flow),
        ("splat", FLOOR, floats, flow),
        ("occlusion", FLOOR, flow, -flow),
        ("flow_cues", 2 * FLOOR, flow, -flow),
    ):
        ours = _compiled(getattr(ops, name), *arguments)
        yield _row(f"`ops.{name}`", "`cv2.remap` of floats", goal, ours, partial(remapped, floats))
    doubled = (2 * bench.size[0], 2 * bench.size[1])
    resized = _compiled(partial(ops.resize_flow, size=doubled), flow)
    yield _row("`ops.resize_flow`", "`cv2.resize`", FLOOR, resized, lambda: 2 * cv2.resize(flow, doubled[::-1]))
    for name, theirs, file, *values in (
        ("read_flow", "readOpticalFlow", "a.flo"),
        ("write_flow", "writeOpticalFlow", "out.flo", flow),
        ("read_image", "imread", "a.png"),
        ("write_image", "imwrite", "out.png", frame),
    ):
        ours, other = (partial(f, str(folder / file), *values) for f in (getattr(io, name), getattr(cv2, theirs)))
        yield _row(f"`io.{name}`", f"`cv2.{theirs}`", FLOOR, ours, other)


def commands(bench: Bench) -> Iterator[Row]:
    """Each is a new process. Those that need a whole dataset, or only train for longer, are left out."""
    cache, source = bench.folder / "cache", "--dataset list --root pairs.txt"
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}

    def run(words: list[str], cold: bool = False, **settings: str) -> None:
        shutil.rmtree(cache if cold else bench.folder / "out", ignore_errors=True)
        options: Any = {"env": environment | settings | {"XDG_CACHE_HOME": str(cache)}, "capture_output": True}
        subprocess.run([sys.executable, *words], cwd=bench.folder, check=True, **options)

    def row(name: str, goal: float, line: str, **options: Any) -> Row:
        ours = partial(run, ["-m", "iofpl_jax", *shlex.split(line)], **options)
        floor = partial(run, ["-c", "import jax; jax.numpy.zeros(1)"])
        return Row(name, "starting JAX", goal, partial(side_by_side, ours, floor, warm_up=not options.get("cold")))

    def first_step() -> None:
        with tempfile.TemporaryDirectory() as workdir:
            words = f"-m iofpl_jax train --config quickstart --workdir {workdir} --config.train.log_every=1".split()
            options: Any = {"env": environment | {"XDG_CACHE_HOME": str(cache)}, "stderr": subprocess.DEVNULL}
            with subprocess.Popen([sys.executable, *words], cwd=bench.folder, **options) as process:
                while not Path(workdir, "metrics.jsonl").exists():
                    assert process.poll() is None
                    time.sleep(0.02)
                process.kill()

    predict = "predict a.png b.png -o flow.flo"
    yield row("`iofpl predict`, the first time", COMMAND, predict, cold=True)
    yield row("the first `iofpl predict` with `IOFPL_NATIVE=0`", 9, predict, cold=True, IOFPL_NATIVE="0")
    yield row("`iofpl predict`, cached", COMMAND, predict)
    yield row("`iofpl evaluate`, one pair", COMMAND, f"evaluate {source}")
    yield row("`iofpl data check`, one pair", COMMAND, f"data check {source}")
    yield row("`iofpl convert`", COMMAND, "convert a.flo out/a.png --picture")
    if np.prod(bench.size) < 2**18:
        yield row("`iofpl pseudo-label`, one pair", COMMAND, f"pseudo-label {source} -o out")
        yield row("`iofpl export` to `.npz`", COMMAND, "export default -o out/model.npz")
        floor = partial(run, ["-c", "import jax; jax.numpy.zeros(1)"])
        yield _row("`iofpl train`, to its first step, cached", "starting JAX", COMMAND, first_step, floor)


def beside_pytorch(bench: Bench) -> Iterator[Row]:
    """Each contender has a process of its own."""

    def row(name: str, against: str, goal: float, ours: tuple, theirs: tuple, key: str = "seconds") -> Row:
        def measure() -> tuple[float, float]:
            both = in_turns(command("ours", *ours), command("peer", *theirs, python=bench.peer), turns=turns)
            return both[0][key], both[1][key]

        return Row(name, against, goal, measure)

    size, is_small = bench.size, np.prod(bench.size) < 2**18
    turns = 3 if is_small else 1
    for name in ("default", "iofpl"):
        yield row(f"`{name}`", "RAFT-small in PyTorch", 1 / 6, ("shipped", name, *size), ("raft_small", *size))
    yield row("HD³", "ptlflow", 1 / 6, ("inference", *size), ("inference", *size))
    if is_small:
        yield row("HD³'s training step, two pairs of 384×512", "ptlflow", 1 / 6, ("training",), ("training",))
        for name, form, goal in (("plain", "xla", 1 / 3), ("native", "native", PEER)):
            label = f"the {name} cost volume with its gradient, 2×96×128×64"
            yield row(label, "`grid_sample`", goal, ("cost_volume", form), ("cost_volume",), "with_backward")
