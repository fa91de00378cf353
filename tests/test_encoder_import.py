"""Starting the encoder from timm's models. timm 1.0.32 gave DLA-34's names and shapes, and the ResNets' features."""

import json
from functools import partial
from pathlib import Path

import huggingface_hub
import jax
import numpy as np
import pytest
import safetensors.numpy

from iofpl_jax import InputError, models
from iofpl_jax.selftest.sketches import distance, sketch
from iofpl_jax.weights import hub
from iofpl_jax.weights.exported import nested
from iofpl_jax.weights.hd3_import import import_imagenet_encoder
from tests.reference import seeded

SHAPES = json.loads((Path(__file__).parent / "fixtures/timm_dla34.json").read_text())
RESNETS = np.load(Path(__file__).parent / "reference/timm_resnets.npz")


@pytest.fixture(scope="module")
def timms_file(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("timm") / "model.safetensors", np.random.default_rng(0)
    safetensors.numpy.save_file({name: np.array(rng.random(shape, np.float32)) for name, shape in SHAPES.items()}, path)
    return path


def test_every_array_but_the_classifiers_is_taken(timms_file):
    theirs, ours = safetensors.numpy.load_file(timms_file), import_imagenet_encoder(timms_file, models.ModelConfig())
    wanted = [array for name, array in theirs.items() if array.ndim and not name.startswith("fc.")]
    assert sorted(array.flat[0] for array in ours.values()) == sorted(array.flat[0] for array in wanted)
    expected = theirs["level3.tree2.tree1.conv2.weight"].transpose(2, 3, 1, 0)
    np.testing.assert_array_equal(ours["params/encoder/stage3b/block1/conv2/kernel"], expected)


def test_a_hub_name_is_downloaded_and_a_failure_says_what_to_do(timms_file, monkeypatch):
    files = {("timm/dla34.in1k", "model.safetensors"): timms_file}
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *names: files[names])
    assert import_imagenet_encoder("timm/dla34.in1k", models.ModelConfig())
    with pytest.raises(InputError, match=r"cannot be downloaded.*/timm/dla43.in1k/resolve/main/model.safetensors"):
        import_imagenet_encoder("timm/dla43.in1k", models.ModelConfig())
    with pytest.raises(InputError, match="No such file"):
        import_imagenet_encoder("downloads/dla34.safetensors", models.ModelConfig())


def test_another_network_and_a_truncated_file_are_refused(timms_file, tmp_path):
    safetensors.numpy.save_file({"conv1.weight": np.zeros((64, 3, 7, 7), np.float32)}, tmp_path / "resnet.safetensors")
    (tmp_path / "cut.safetensors").write_bytes(timms_file.read_bytes()[:50_000])
    for name, message in (("resnet", "is not a DLA-34"), ("cut", "truncated")):
        with pytest.raises(InputError, match=message):
            import_imagenet_encoder(tmp_path / f"{name}.safetensors", models.ModelConfig())


def resnet_features(source, encoder, name):
    """How far each of our maps lies from timm's own, at strides 2, 4, 8 and 16; and the maps at 16, 32 and 64."""
    config = models.ModelConfig(encoder=encoder, levels=6, finest_stride=2)
    variables = nested(import_imagenet_encoder(source, config))
    encode = jax.jit(partial(models.build(config).apply, method="encode"))
    maps = encode(variables, seeded.images()[0][None] / np.float32(255))[::-1]
    return [distance(sketch(name, ours), theirs) for ours, theirs in zip(maps, RESNETS[name], strict=False)], maps[3:]


def seeded_resnet(encoder, folder):
    safetensors.numpy.save_file(
        seeded.from_shapes(json.loads(RESNETS[f"{encoder}_shapes"].item())), folder / "model.safetensors"
    )
    return folder


@pytest.mark.parametrize("encoder", ["resnet18", "resnet34", "resnet50"])
def test_a_resnet_gives_timms_features(encoder, tmp_path):
    errors, (third, *pooled) = resnet_features(seeded_resnet(encoder, tmp_path), encoder, encoder)
    assert len(errors) == 4 and max(errors) < 1e-4
    for factor, found in zip((2, 4), pooled, strict=True):
        cells = np.reshape(third, (1, 8 // factor, factor, 12 // factor, factor, -1))
        np.testing.assert_allclose(found, cells.mean((2, 4)), rtol=1e-5)


@pytest.mark.parametrize("encoder", ["resnet18", "resnet50"])
def test_the_hubs_resnets_give_timms_features(encoder):
    try:
        path = hub.file_for(f"timm/{encoder}.a1_in1k")
    except InputError as error:
        pytest.skip(str(error))
    assert max(resnet_features(path, encoder, f"{encoder}.a1_in1k")[0]) < 1e-4


def test_the_wrong_resnet_is_named(tmp_path):
    """All of a ResNet-18's arrays fit in a ResNet-34, and would load without a word."""
    with pytest.raises(InputError, match=r"is not a ResNet-18.*resnet18.a1_in1k.*model.encoder=resnet34"):
        import_imagenet_encoder(seeded_resnet("resnet34", tmp_path), models.ModelConfig(encoder="resnet18"))
    with pytest.raises(InputError, match="keeps its own layers"):
        models.ModelConfig(encoder="resnet18", encoder_widths=(8,) * 6)
