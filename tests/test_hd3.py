"""Parity with the PyTorch HD³, whose outputs on seeded weights are in reference/, and importing its files."""

import os
import pickle
import re
import subprocess
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iofpl_jax
from iofpl_jax import InputError, models, ops
from iofpl_jax.inference import fitting
from iofpl_jax.losses import LossConfig
from iofpl_jax.weights.exported import flat
from iofpl_jax.weights.hd3_import import import_hd3, import_imagenet_encoder
from iofpl_jax.weights.torch_files import read_state_dict
from tests.reference import seeded
from tests.toys import level_losses

HERE = Path(__file__).parent
VARIANTS = ["flow_vgg_resnet", "flow_dla_hda", "flow_dla_hda_context", "stereo_dla_hda_context"]


def saved(folder, arrays):
    np.savez(folder / "state.npz", **arrays)
    return folder / "state.npz"


@pytest.mark.parametrize(("variant", "pure"), [*((variant, False) for variant in VARIANTS), ("flow_dla_hda", True)])
def test_matches_pytorch(variant, pure, tmp_path, request):
    weights, expected = (
        import_hd3(saved(tmp_path, seeded.state_dict(variant))),
        np.load(HERE / f"reference/{variant}.npz"),
    )
    config = weights.config
    if pure:  # The path that GPUs take.
        context = ops.pure_jax()
        context.__enter__()
        request.addfinalizer(lambda: context.__exit__(None, None, None))

    @jax.jit
    def run(variables, frames, truth):
        estimates = models.build(config).apply(variables, *frames[:, None] / 255)
        valid = jnp.ones(truth.shape[:3], bool)
        loss = level_losses(estimates, truth, valid, LossConfig(max_pooling=False), radius=4, sparse=False).sum()
        return estimates, ops.confidence(estimates[-1].logits, radius=4), loss

    truth = seeded.ground_truth()[None, ..., : config.components]
    estimates, confidence, loss = run(weights.variables, np.stack(seeded.images()), truth)
    assert len(estimates) == sum(name.startswith("flow_") for name in expected)
    for level, estimate in enumerate(estimates):
        flow = np.asarray(estimate.flow[0]) * (64 >> level)
        assert (abs(flow - expected[f"flow_{level}"].reshape(flow.shape)) < 0.01).mean() >= 0.999
        np.testing.assert_allclose(estimate.logits[0, ::4, ::4], expected[f"logits_{level}"], atol=1e-3, rtol=0)
    np.testing.assert_allclose(confidence[0], expected["confidence"].squeeze(), atol=1e-4, rtol=0)
    assert loss == pytest.approx(expected["loss"].item(), rel=1e-4)


def assert_predicts_reference(path, variant):
    reference = np.load(HERE / f"reference/{variant}.npz")
    finest = np.atleast_3d(reference["flow_5" if "stereo" in variant else "flow_4"])
    expected = ops.resize(jnp.asarray(finest), (seeded.HEIGHT, seeded.WIDTH))
    flow = iofpl_jax.load(path)(*seeded.images()).flow[..., : finest.shape[-1]]
    assert (abs(flow - expected) < 0.01).mean() >= 0.999


def test_imported_weights_predict_the_reference_flow(iofpl, tmp_path):
    arrays = {f"module.hd3net.{name}": array for name, array in seeded.state_dict("flow_vgg_resnet").items()}
    arrays["module.hd3net.cost_bn_0.num_batches_tracked"] = np.array(5)
    assert "vgg encoder, resnet decoder" in iofpl("import-hd3", saved(tmp_path, arrays), "-o", tmp_path / "hd3.npz")
    assert_predicts_reference(tmp_path / "hd3.npz", "flow_vgg_resnet")
    assert "import-hd3" in iofpl("export", tmp_path / "state.npz", "-o", tmp_path / "x.npz", fails=True)


@pytest.mark.skipif("IOFPL_TORCH_PYTHON" not in os.environ, reason="set IOFPL_TORCH_PYTHON to a Python with PyTorch")
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("zoo", [True, False])
def test_files_saved_by_pytorch_predict_the_reference_flow(variant, zoo, iofpl, tmp_path):
    script = f"""
import numpy, torch
arrays = numpy.load("{saved(tmp_path, seeded.state_dict(variant))}")
state = {{"module.hd3net." * {zoo} + name: torch.from_numpy(arrays[name]) for name in arrays}}
torch.save({{"state_dict": state}}, "{tmp_path}/model.pth", _use_new_zipfile_serialization={not zoo})
"""
    subprocess.run([os.environ["IOFPL_TORCH_PYTHON"], "-c", script], check=True)
    iofpl("import-hd3", tmp_path / "model.pth", "-o", tmp_path / "hd3.npz")
    assert_predicts_reference(tmp_path / "hd3.npz", variant)


@pytest.mark.parametrize("name", ["torch_old.pth", "torch_new.ckpt"])
def test_reads_both_pytorch_formats(name, tmp_path):
    """PyTorch 2.13 wrote the fixtures; the .ckpt also holds an argparse.Namespace."""
    arrays, base = read_state_dict(HERE / "fixtures" / name), np.arange(24).reshape(2, 3, 4)
    expected = {"weight": base.tolist(), "view": base[1].T.tolist(), "half": [0.5, -2], "count": 7}
    assert {key: array.tolist() for key, array in arrays.items()} == expected
    (tmp_path / name).write_bytes((HERE / "fixtures" / name).read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        read_state_dict(tmp_path / name)


def test_code_in_a_checkpoint_never_runs(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    content = pickle.dumps({"state_dict": {"weight": Payload()}})
    (tmp_path / "old.pth").write_bytes(content)
    with zipfile.ZipFile(tmp_path / "new.pth", "w") as archive:
        archive.writestr("model/data.pkl", content)
    for path in (tmp_path / "old.pth", tmp_path / "new.pth", saved(tmp_path, {"weight": np.array([Payload()])})):
        for read in (import_hd3, iofpl_jax.load):
            with pytest.raises(InputError, match=path.name):
                read(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("Decoder_2.up.2.weight", None, "is missing"),
        ("Decoder_2.extra.weight", np.zeros(3), "is unexpected"),
        ("encoder.block_1.conv2.weight", np.zeros((32, 32, 1, 1)), "has shape"),
    ],
)
def test_import_is_strict(name, value, complaint, tmp_path):
    arrays = seeded.state_dict("flow_vgg_resnet") | {name: value}
    with pytest.raises(InputError, match=f"{name} {complaint}"):
        import_hd3(saved(tmp_path, {key: array for key, array in arrays.items() if array is not None}))


def test_imagenet_dla34_starts_the_encoder(tmp_path):
    state = seeded.state_dict("flow_dla_hda")
    whole = flat(import_hd3(saved(tmp_path, state)).variables)
    base = {
        name.removeprefix("encoder.base."): state[name] for name in state if re.match(r"encoder.base.(?!level6)", name)
    }
    encoder = import_imagenet_encoder(saved(tmp_path, base | {"fc.weight": np.zeros(3)}), models.ModelConfig())
    assert len(encoder) == len(base) - 10  # Two unused projections.
    assert all((encoder[name] == whole[name]).all() for name in encoder)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        ((436, 1024), (448, 1024)),
        ((375, 1242), (384, 1280)),
        ((384, 512), (384, 512)),
        ((100, 100), (64, 64)),
        ((540, 960), (576, 1024)),
        ((5, 70), (64, 128)),
    ],
)
def test_hd3_chooses_the_closest_aspect_ratio(size, expected):
    assert fitting.hd3_size(size, 64) == expected
