"""Programs for other runtimes, run there."""

from pathlib import Path

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from jax import lax

import iofpl_jax
from iofpl_jax import InputError, models
from iofpl_jax.exporting import formats, translation
from iofpl_jax.exporting.graph import Graph, Tensor
from tests import toys
from tests.test_predict import shifted

FIRSTS, SECONDS = np.float32([[shifted(step, 45, 59) for step in side] for side in ((1, 2, 5), (0, 0, 4))]) / 255
KERNEL = np.random.default_rng(0).normal(size=(3, 3, 1, 4)).astype(np.float32)
LAYOUT = ("NHWC", "HWIO", "NHWC")


@pytest.fixture(autouse=True)
def inside(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def save_toy(**changes):
    config = toys.model(**changes)
    iofpl_jax.save("toy.npz", config, toys.weights(config).variables)
    return "toy.npz"


@pytest.mark.parametrize(
    "model",
    ["default", {}, {"family": "pwc", "cues": models.config.NO_CUES, "bidirectional": False}]
    + [pytest.param(name, marks=toys.SLOW) for name in ("fast", "stereo", "iofpl")],
)
def test_onnx_gives_the_librarys_flow_for_any_batch(iofpl, model):
    model = model if isinstance(model, str) else save_toy(**model)
    iofpl("export", model, "-o", "model.onnx", "--size", "45x59")
    stored, session = onnx.load("model.onnx"), onnxruntime.InferenceSession("model.onnx")
    assert [each.domain for each in stored.opset_import] == [""]
    assert session.get_modelmeta().custom_metadata_map["format_version"] == "1"
    for count, gain in ((1, 1), (3, 0.1)):
        firsts, seconds = gain * FIRSTS[:count], gain * SECONDS[:count]
        found = session.run(None, {"frame1": firsts, "frame2": seconds})
        for row, result in enumerate(map(iofpl_jax.load(model), firsts, seconds)):
            expected = {"flow": result.flow} | ({} if result.confidence is None else {"confidence": result.confidence})
            assert [output.name for output in session.get_outputs()] == [*expected]
            assert all(abs(a[row] - b).mean() < 2e-3 for a, b in zip(found, expected.values(), strict=True))


def in_openvino(path, feeds):
    openvino = pytest.importorskip("openvino")
    return openvino.Core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(feeds)["flow"]


def in_opencv(path, feeds):
    if cv2.__version__ < "5":
        pytest.skip("needs OpenCV 5")
    network = cv2.dnn.readNetFromONNX(path)
    for name, frames in feeds.items():
        network.setInput(frames, name)
    return network.forward("flow")


@pytest.mark.parametrize("model", ["iofpl", "fast", "default", pytest.param("stereo", marks=toys.SLOW)])
def test_the_graph_is_plain_and_other_runtimes_agree(iofpl, model):
    iofpl("export", model, "-o", "model.onnx", "--size", "45x59")
    operators = {node.op_type for node in onnx.load("model.onnx").graph.node}
    assert {"Conv", "GridSample"} <= operators and operators.isdisjoint({"Scan", "Loop", "If"})
    expected = iofpl_jax.load(model).flow(FIRSTS[:2], SECONDS[:2])
    for runtime in (in_openvino, in_opencv):
        found = runtime("model.onnx", {"frame1": FIRSTS[:2], "frame2": SECONDS[:2]})
        assert np.linalg.norm(found - expected, axis=-1).mean() < 0.02


def test_half_has_float16_convolutions_and_float32_positions(iofpl):
    iofpl("export", "fast", "-o", "half.onnx", "--size", "45x59", "--half")
    graph = onnx.shape_inference.infer_shapes(onnx.load("half.onnx")).graph
    types = {each.name: each.type.tensor_type.elem_type for each in graph.value_info}
    types |= {each.name: each.data_type for each in graph.initializer}
    for operator, wanted in (("Conv", onnx.TensorProto.FLOAT16), ("GridSample", onnx.TensorProto.FLOAT)):
        assert {types[name] for node in graph.node if node.op_type == operator for name in node.input} == {wanted}
    flow, _ = onnxruntime.InferenceSession("half.onnx").run(None, {"frame1": FIRSTS, "frame2": SECONDS})
    assert 0 < np.linalg.norm(flow - iofpl_jax.load("fast").flow(FIRSTS, SECONDS), axis=-1).mean() < 0.02


def test_stablehlo_runs_without_the_kernels_and_names_no_local_file(iofpl, request):
    jax.config.update("jax_traceback_in_locations_limit", 10)  # JAX's default, which the tests turn off.
    request.addfinalizer(lambda: jax.config.update("jax_traceback_in_locations_limit", 0))
    iofpl("export", save_toy(levels=1), "-o", "model.stablehlo", "--size", "45x59")
    assert b"iofpl_jax/" not in Path("model.stablehlo").read_bytes()
    assert jax.config.jax_traceback_in_locations_limit == 10
    program = jax.export.deserialize(bytearray(Path("model.stablehlo").read_bytes()))
    assert {"cpu", "cuda", "tpu"} <= {*program.platforms} and "custom_call @iofpl" not in program.mlir_module()
    flow, _ = program.call(FIRSTS[:2], SECONDS[:2])
    assert abs(flow[1] - iofpl_jax.load("toy.npz")(FIRSTS[1], SECONDS[1]).flow).mean() < 2e-3


def as_onnx(function):
    x = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("N"), 5, 6, 2), np.float32)
    graph, inputs = Graph(x.shape[0], "x"), [Tensor("x", x.shape, x.dtype)]
    (y,) = translation.translate(graph, jax.make_jaxpr(function)(x), inputs)
    opsets = [onnx.helper.make_opsetid("", translation.OPSET)]
    model = onnx.helper.make_model_gen_version(graph.finish(inputs, {"y": y}), opset_imports=opsets)
    return onnxruntime.InferenceSession(model.SerializeToString())


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.concatenate([x, 2 * x])[x.shape[0] :][:, ::2, ::-1],
        lambda x: lax.pad(x, 7.0, ((0, 0, 0), (1, -1, 2), (0, 2, 1), (0, 0, 0))),
        lambda x: jax.vmap(lambda y: lax.dynamic_slice(y, (jnp.int32(9 * y[0, 0, 0]), 5, 0), (2, 3, 2)))(abs(x)),
        lambda x: jnp.take(x, np.array([[4, 0], [9, 1]]), axis=2, mode="clip"),
        lambda x: jnp.stack([x.sum(-1), x.max(1).mean(1, keepdims=True)[..., :1] * x[..., 0]], -1) @ KERNEL[0, :2, 0],
        lambda x: jnp.where(jnp.indices(x.shape[1:])[1] > 2, jnp.flip(x, 1), jnp.ones_like(x)).swapaxes(1, 3) ** 2,
        lambda x: jnp.einsum("nhwc,nkwc->knh", x, x**3),
        lambda x: lax.scan(lambda sum, row: (2 * sum + row, sum), x[:, 0], x.swapaxes(0, 1), reverse=True)[1],
        lambda x: lax.conv_general_dilated(x, KERNEL, (1, 2), ((2, 1), (-1, 2)), (2, 2), (1, 2), LAYOUT, 2),
    ],
)
def test_the_translation_of_what_indexes_loops_and_multiplies(function):
    x = np.random.default_rng(0).normal(size=(3, 5, 6, 2)).astype(np.float32)
    np.testing.assert_allclose(as_onnx(function).run(None, {"x": x})[0], function(x), rtol=1e-4, atol=1e-5)


def test_what_has_no_translation_is_named():
    with pytest.raises(InputError, match=r"'sort'.*stablehlo"):
        as_onnx(jnp.sort)


def test_a_file_that_would_be_wrong_is_not_written(iofpl, monkeypatch):
    Path("old.onnx").write_bytes(b"earlier")
    monkeypatch.setitem(translation._SAME, "abs", "Neg")
    printed = iofpl("export", save_toy(levels=1), "-o", "old.onnx", "--size", "45x59", fails=True)
    assert "was not written" in printed and Path("old.onnx").read_bytes() == b"earlier"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o a.onnx", "--size 436x1024"),
        ("-o a.onnx --size 436", "but got 436"),
        ("-o a.onnx --size 0x5", "but got 0x5"),
        ("-o a.stablehlo --size 90000x90000", "of up to"),
        ("-o a.stablehlo --size 8x8 --half", "--half is for .npz"),
        ("-o a.npz --size 8x8", "--size is for"),
        ("-o a.onnx --size 8x8", r'pip install ".[onnx]"'),
    ],
)
def test_mistakes_are_named(iofpl, monkeypatch, flags, message):
    monkeypatch.setitem(formats.FORMATS, ".onnx", formats.FORMATS[".onnx"]._replace(packages=("not_installed",)))
    assert message in iofpl("export", "fast", *flags.split(), fails=True) and not [*Path().iterdir()]
