"""Odd input and odd circumstances get the right result or one clear message, never a traceback or a hang."""

import errno
import json
import os
import pickle
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement

import iofpl_jax
from iofpl_jax import InputError, io, models, ops, viz
from iofpl_jax.inference import Estimator, prediction
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.weights.shipped import SHIPPED
from tests import toys
from tests.test_predict import shifted


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for step in range(2):
        io.write_image(f"in/{step}.png", shifted(step))
    return "in/0.png", "in/1.png"


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)


def changed_weights(path, model=(), **arrays):
    stored = dict(np.load(SHIPPED["fast"]))
    header = json.loads(str(stored["iofpl_header"]))
    header["model"].update(model)
    np.savez(path, **stored | arrays | {"iofpl_header": np.array(json.dumps(header))})
    return path


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_weights_that_are_not_finite(value, pair, iofpl):
    path = changed_weights("bad.npz", **{"params/level/cost_gain": np.float32(value)})
    assert "cost_gain holds NaN or infinity" in iofpl("predict", *pair, "--checkpoint", path, fails=True)
    shipped = iofpl_jax.load()
    with pytest.raises(InputError, match="not finite"):
        Estimator(shipped.config, jax.tree.map(lambda array: np.float32(array) + value, shipped.variables))(*pair)


@pytest.mark.parametrize(
    "model",
    [{"decoder_blocks": 10**6}, {"decoder_blocks": 250}, {"decoder_width": 10**30}, {"encoder_widths": [4, 1e300]}],
)
def test_absurd_settings_in_a_header(model, pair, iofpl):
    message = iofpl("predict", *pair, "--checkpoint", changed_weights("bad.npz", model), fails=True)
    assert "bad.npz has a damaged header" in message


def test_a_whole_number_may_be_written_as_a_float(pair):
    assert iofpl_jax.load(changed_weights("a.npz", {"finest_stride": 4.0})).config == iofpl_jax.load("fast").config
    assert typed(load_config("chairs2", {"model.finest_stride": "4.0"})).model.coarsest_stride == 64
    assert models.ModelConfig(finest_stride=4.0, radius=np.int64(4)).coarsest_stride == 64
    for wrong in ({"finest_stride": 4.5}, {"radius": -3}, {"family": "PWC"}):
        with pytest.raises(InputError, match=f"model.{next(iter(wrong))}"):
            models.ModelConfig(**wrong)


def test_an_npz_that_claims_a_huge_shape(tmp_path, iofpl):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": (10**7, 10**7)})
    for command in ("export", "import-hd3"):
        assert "a.npz is damaged" in iofpl(command, tmp_path / "a.npz", "-o", tmp_path / "b.npz", fails=True)


def test_frames_with_nan_or_a_mask():
    shipped, frame = iofpl_jax.load(), np.float32(shifted(0) / 255)
    holed = frame.copy()
    holed[3, 4] = np.nan
    masked = np.ma.masked_less(frame, 0.1)
    for predict, bad, message in (
        (shipped.flow, holed, "NaN"),
        (shipped.flow, jax.numpy.asarray(holed), "NaN"),
        (shipped.flow, masked, "masked"),
        (shipped, masked, "masked"),
    ):
        with pytest.raises(InputError, match=f"frames?2.*{message}"):
            predict(frame, bad)
    assert np.argwhere(np.isnan(shipped(frame, holed).flow[..., 0])).tolist() == [[3, 4]]
    result = shipped(frame, np.ma.masked_less(frame, -1))  # Nothing is masked.
    for use in (result.warp, lambda image: ops.resize(image, (4, 4))):
        with pytest.raises(InputError, match="masked"):
            use(np.ma.masked_less(frame, 0.1))


def test_masked_flow_is_unknown(tmp_path):
    flow = np.ma.masked_greater([[[1.0, 2], [9, 9]]], 5)
    io.write_flow(tmp_path / "a.flo", flow)
    io.write_disparity(tmp_path / "a.pfm", flow[..., 0])
    assert io.read_flow(tmp_path / "a.flo")[1].tolist() == io.read_disparity(tmp_path / "a.pfm")[1].tolist() == [[1, 0]]
    assert viz.flow_to_rgb(flow)[0, 1].tolist() == [0, 0, 0]


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.int32])
def test_integers_are_resized_as_their_values(dtype):
    image = np.random.default_rng(0).integers(0, 120, (5, 6, 2)).astype(dtype)
    resized = ops.resize(image, (9, 14))
    assert resized.dtype == dtype
    np.testing.assert_allclose(resized, ops.resize(np.float32(image), (9, 14)), atol=0.501)
    for operator in (lambda flow: ops.resize_flow(flow, (9, 14)), lambda flow: ops.flow_cues(flow // 50, flow // 40)):
        toys.assert_same(operator(image), operator(np.float32(image)), atol=1e-4)


def test_running_out_of_memory_names_max_side(pair, iofpl, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9000000000 bytes.")

    with monkeypatch.context() as patch:
        patch.setattr(prediction, "_finest_level", exhausted)
        assert "frames of 120×90. Try --max-side 60" in iofpl("predict", *pair, fails=True)
    monkeypatch.setattr("iofpl_jax.inference.memory.host_bytes", lambda: 10**5)
    with pytest.raises(InputError, match="max_side=20"):
        iofpl_jax.load("fast")(*np.zeros((2, 24, 40)))


_PREDICT_IN_LITTLE_MEMORY = """
import resource, sys
from iofpl_jax import cli
assert cli.main(["predict", "in/0.png", "in/1.png", "-o", "small.flo"]) == 0
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 1300 * 2**20,) * 2)
sys.exit(cli.main(["predict", "large.bmp", "large.bmp"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_real_shortage_of_memory(pair):
    io.write_image("large.bmp", np.tile(shifted(0), (34, 34, 1)))
    ended = python(_PREDICT_IN_LITTLE_MEMORY)
    assert ended.returncode == 2 and "--max-side" in ended.stderr and "Traceback" not in ended.stderr


def test_a_folder_without_permission_and_a_name_too_long(pair, iofpl, monkeypatch):
    long = "x" * 300
    for words in (
        ["predict", long],
        ["predict", "in", "-o", long],
        ["export", long, "-o", "a.npz"],
        ["convert", "a.flo", f"{long}.flo"],
    ):
        assert "name too long" in iofpl(*words, fails=True)
    with pytest.raises(InputError, match="name too long"):
        iofpl_jax.load(long)
    io.write_image("y" * 251 + ".png", shifted(0))  # As long as a name can be.

    def denied(folder):  # Root may read anything.
        raise PermissionError(errno.EACCES, "Permission denied", str(folder))

    monkeypatch.setattr(Path, "iterdir", denied)
    assert "in: Permission denied" in iofpl("predict", "in", fails=True)


def test_adapt_checks_its_output_before_it_trains(pair, iofpl):
    Path("taken").write_text("a file")
    assert "taken is a file" in iofpl("adapt", "in", "-o", "taken/model.npz", "--workdir", "work", fails=True)
    assert not Path("work").exists()


_COMPILE_SOMETHING = """
from iofpl_jax.cli import runtime
runtime.configure()
import jax
print(jax.jit(lambda x: x * 2 + 1)(3))
"""


def test_a_damaged_entry_in_the_training_cache_heals(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    python(_COMPILE_SOMETHING, **settings)
    (entry,) = tmp_path.glob("iofpl_jax/xla/*-cache")
    entry.write_bytes(cut := entry.read_bytes()[:50])
    ended = python(_COMPILE_SOMETHING, **settings)
    assert (ended.stdout, ended.stderr) == ("7\n", "") and len(entry.read_bytes()) > len(cut)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("default", ["backward", "occlusion"]),
        ("stereo", ["disparity", "backward", "occlusion"]),
    ],
)
def test_a_result_can_be_pickled(name, fields):
    result = iofpl_jax.load(name)(shifted(1), shifted(0))
    copy = pickle.loads(pickle.dumps(result))
    for field in ("flow", "confidence", *fields):
        np.testing.assert_array_equal(getattr(copy, field), getattr(result, field))


_USE_AFTER_FORK = """
import os, signal, numpy as np, iofpl_jax
frame = np.zeros((90, 120))

def in_child(use):
    if not os.fork():
        signal.alarm(60)
        try:
            use()
            print("works", flush=True)
        except iofpl_jax.InputError as error:
            print("spawn" in str(error), flush=True)
        os._exit(0)
    os.wait()

import iofpl_jax.inference
in_child(lambda: iofpl_jax.load()(frame, frame))
estimator = iofpl_jax.load()
result = estimator(frame, frame)
in_child(iofpl_jax.load)
in_child(lambda: estimator(frame, frame))
in_child(lambda: estimator.flow(frame, frame))
in_child(lambda: result.backward)
"""


def test_use_after_fork_names_spawn_but_a_fork_before_any_use_is_fine():
    assert python(_USE_AFTER_FORK).stdout.split() == ["works", *["True"] * 4]


@pytest.mark.parametrize("python_version", ["3.11", "3.14", "3.15", "3.16"])
def test_the_build_asks_each_python_for_one_jaxlib_that_it_has(python_version):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    needs = [need for need in map(Requirement, project["build-system"]["requires"]) if need.name == "jaxlib"]
    (need,) = [need for need in needs if not need.marker or need.marker.evaluate({"python_version": python_version})]
    assert need.specifier.contains({"3.15": "0.11.1", "3.16": "1.0"}.get(python_version, "0.10.2"))
    (grain,) = [need for need in map(Requirement, project["project"]["dependencies"]) if need.name == "grain"]
    assert grain.marker.evaluate({"python_version": python_version}) == (python_version < "3.15")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_damaged_files_raise_nothing_but_input_errors(tmp_path):
    ended = python("import sys; from tests import fuzz; fuzz.main(sys.argv[1])", tmp_path)
    assert ended.returncode == 0, ended.stderr
    outcomes = json.loads(ended.stdout)
    assert outcomes["failed"] == 0, ended.stderr
    assert outcomes["read"] > 100 and outcomes["refused"] > 1000
