"""Writing a model for another runtime, once the file has been seen to give the library's flow."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from iofpl_jax import __version__, ops
from iofpl_jax.data.synthetic.randomness import smooth_noise
from iofpl_jax.errors import InputError, import_extra
from iofpl_jax.inference import Estimator, prediction
from iofpl_jax.inference.fitting import Size
from iofpl_jax.io.files import check_writable, write_bytes
from iofpl_jax.io.pixels import Frames
from iofpl_jax.ops.replacements import replaced

FORMAT_VERSION = 1
TOLERANCE = 0.02
"""Of the mean distance from the library's flow, in pixels, and from its confidence."""

Run = Callable[[Frames, Frames], list[Any]]

_PLATFORMS = ("cpu", "cuda", "rocm", "tpu")
_TRACEBACK_LIMIT = "jax_traceback_in_locations_limit"


class Format(NamedTuple):
    encode: Callable[[Estimator, jax.ShapeDtypeStruct, bool], bytes]
    load: Callable[[bytes], Run]
    packages: tuple[str, ...]


def export(estimator: Estimator, path: Path, size: Size, half: bool = False) -> float:
    """Returns the mean distance of the file's flow from the library's, in pixels."""
    chosen = FORMATS[suffix := path.suffix.lower()]
    for package in chosen.packages:
        import_extra(package, suffix[1:], f"Writing {path}")
    check_writable(path)
    frames = _test_frames(size)
    expected = [estimator(*pair) for pair in zip(*frames, strict=True)]
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("N"), *size, 3), np.float32)
    with ops.pure_jax():
        content = chosen.encode(estimator, batch, half)

    # One pair at a time, since large frames take much memory.
    run = chosen.load(content)
    each = [run(first[None], second[None]) for first, second in zip(*frames, strict=True)]
    flow, *confidence = map(np.concatenate, zip(*each, strict=True))
    distance = float(np.linalg.norm(flow - np.stack([result.flow for result in expected]), axis=-1).mean())
    doubt = np.abs(confidence[0] - np.array([result.confidence for result in expected])).mean() if confidence else 0
    if not (distance <= TOLERANCE and doubt <= TOLERANCE):
        raise InputError(
            f"{path} was not written: its flow would differ from the library's by {distance:.3g} px, and its "
            f"confidence by {doubt:.3g}. Barely trained weights do that, as rounding decides their matches."
        )
    write_bytes(path, content)
    return distance


def _test_frames(size: Size) -> tuple[Frames, Frames]:
    """Two pairs of a texture, which moves to the left, as stereo needs, by 2 and by 5 px."""
    rng, (height, width) = np.random.default_rng(0), size
    planes = [sum(smooth_noise(rng, height, width + 5, cell) for cell in (3, 8, 24)) for _ in range(3)]
    texture = np.clip(0.5 + 0.12 * np.stack(planes, -1), 0, 1).astype(np.float32)
    return np.stack([texture[:, :width]] * 2), np.stack([texture[:, shift : shift + width] for shift in (2, 5)])


def _as_function(estimator: Estimator) -> Callable[..., list[jax.Array]]:
    def iofpl(frame1: jax.Array, frame2: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(prediction.predict(estimator.config, estimator.variables, frame1, frame2))

    return iofpl


def _encode_onnx(estimator: Estimator, frames: jax.ShapeDtypeStruct, half: bool) -> bytes:
    import onnx

    from iofpl_jax.exporting.graph import Graph, Tensor
    from iofpl_jax.exporting.operators import replacements
    from iofpl_jax.exporting.translation import OPSET, translate

    graph, inputs = Graph(frames.shape[0], "frame1"), [Tensor(f"frame{n}", frames.shape, frames.dtype) for n in (1, 2)]
    with replaced(replacements(np.float16 if half else np.float32)):
        traced = jax.make_jaxpr(_as_function(estimator))(frames, frames)
    outputs = translate(graph, traced, inputs)
    model = onnx.helper.make_model_gen_version(
        graph.finish(inputs, dict(zip(("flow", "confidence"), outputs, strict=False))),
        opset_imports=[onnx.helper.make_opsetid("", OPSET)],
        producer_name="iofpl-jax",
        producer_version=__version__,
    )
    onnx.helper.set_model_props(model, {"format_version": str(FORMAT_VERSION), "task": estimator.config.task})
    onnx.checker.check_model(model)
    return model.SerializeToString()


def _load_onnx(content: bytes) -> Run:
    import onnxruntime

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return lambda first, second: session.run(None, {"frame1": first, "frame2": second})


def _encode_stablehlo(estimator: Estimator, frames: jax.ShapeDtypeStruct, _half: bool) -> bytes:
    limit = jax.config.values[_TRACEBACK_LIMIT]
    jax.config.update(_TRACEBACK_LIMIT, 0)  # Tracebacks would give away this machine's paths.
    try:
        exported = jax.export.export(jax.jit(_as_function(estimator)), platforms=_PLATFORMS)(frames, frames)
    finally:
        jax.config.update(_TRACEBACK_LIMIT, limit)
    return bytes(exported.serialize())


FORMATS = {
    ".onnx": Format(_encode_onnx, _load_onnx, ("onnx", "onnxruntime")),
    ".stablehlo": Format(
        _encode_stablehlo, lambda content: jax.export.deserialize(bytearray(content)).call, ("flatbuffers",)
    ),
}
