"""Starting the encoder from timm's DLA-34. fixtures/timm_dla34.json has the names and shapes of timm 1.0.32's model."""

import json
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy

from iofpl_jax import InputError, models
from iofpl_jax.weights.hd3_import import import_imagenet_encoder

SHAPES = json.loads((Path(__file__).parent / "fixtures/timm_dla34.json").read_text())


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
    with pytest.raises(InputError, match="cannot be downloaded"):
        import_imagenet_encoder("timm/dla43.in1k", models.ModelConfig())
    with pytest.raises(InputError, match="No such file"):
        import_imagenet_encoder("downloads/dla34.safetensors", models.ModelConfig())


def test_another_network_and_a_truncated_file_are_refused(timms_file, tmp_path):
    safetensors.numpy.save_file({"conv1.weight": np.zeros((64, 3, 7, 7), np.float32)}, tmp_path / "resnet.safetensors")
    (tmp_path / "cut.safetensors").write_bytes(timms_file.read_bytes()[:50_000])
    for name, message in (("resnet", "is not a DLA-34"), ("cut", "truncated")):
        with pytest.raises(InputError, match=message):
            import_imagenet_encoder(tmp_path / f"{name}.safetensors", models.ModelConfig())
