"""Writes `timm_resnets.npz`: timm's own features of a seeded frame. Run it in the peer's environment, with the folders
of the hub's `timm/resnet18.a1_in1k` and `timm/resnet50.a1_in1k`:

    .venv-peer/bin/python -m tests.reference.write_resnets RESNET18_FOLDER RESNET50_FOLDER
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import safetensors.torch
import torch

from iofpl_jax.selftest.sketches import sketch
from tests.reference import seeded

# timm imports torchvision for its data loaders and detection layers, and the CPU build of PyTorch has none.
for package in (
    "",
    ".ops",
    ".ops.misc",
    ".transforms",
    ".transforms.functional",
    ".datasets",
    ".models",
    ".models.feature_extraction",
):
    sys.modules[f"torchvision{package}"] = mock.MagicMock(FrozenBatchNorm2d=torch.nn.Module)

import timm  # noqa: E402


def features(model, state, name):
    """At strides 2, 4, 8 and 16."""
    model.load_state_dict(state)
    mean, deviation = (np.array(model.pretrained_cfg[key]) for key in ("mean", "std"))
    frame = torch.tensor((seeded.images()[0] / 255 - mean) / deviation, dtype=torch.float32).movedim(-1, 0)[None]
    with torch.no_grad():
        maps = model.eval().forward_intermediates(frame, indices=(0, 1, 2, 3), intermediates_only=True)
    return {name: np.stack([sketch(name, each.movedim(1, -1).numpy()) for each in maps])}


if __name__ == "__main__":
    arrays = {}
    for name in ("resnet18", "resnet34", "resnet50"):
        model = timm.create_model(name)
        shapes = {key: list(value.shape) for key, value in model.state_dict().items()}
        state = {key: torch.tensor(array) for key, array in seeded.from_shapes(shapes).items()}
        arrays |= {f"{name}_shapes": np.array(json.dumps(shapes).encode()), **features(model, state, name)}
    for name, folder in zip(("resnet18", "resnet50"), sys.argv[1:], strict=True):
        state = safetensors.torch.load_file(Path(folder, "model.safetensors"))
        arrays |= features(timm.create_model(name), state, f"{name}.a1_in1k")
    np.savez_compressed(Path(__file__).with_name("timm_resnets.npz"), **arrays)
