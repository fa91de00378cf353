"""Writes one small example of each stored format: python -m tests.stored.write tests/stored/RELEASE

A release that changes a format adds a folder. The older folders never change: users still hold such files.
"""

import contextlib
import shutil
import sys
from pathlib import Path

import numpy as np

import iofpl_jax
from iofpl_jax import cli, io
from iofpl_jax.data import SceneConfig, open_dataset
from iofpl_jax.inference.weights import write_exported
from tests import toys

SHARED = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "cost_shortcut": True, "levels": 3}
SHARED |= {"relative_flow": True, "learned_upsampling": True, "align_corners": False, "refiner_width": 4}
SHARED |= {"coarse_passes": 2, "handover_width": 4}
RUN = {"distill__teacher": "shared.npz", "model__radius": 1, "data__name": "chairs2", "data__root": "prepared"}


def write():
    scenes = open_dataset("synthetic", scenes=SceneConfig(size=(16, 24)))
    for part, index in (("train", 0), ("val", 1)):
        scene, stem = scenes[index], f"raw/{part}/{index:07d}"
        io.write_image(f"{stem}-img_0.png", scene.frame1)
        io.write_image(f"{stem}-img_1.png", scene.frame2)
        io.write_flow(f"{stem}-flow_01.flo", scene.flow)
        io.write_flow(f"{stem}-flow_10.flo", scene.backward)
        io.write_image(f"{stem}-occ_01.png", np.float32(scene.occluded))
    write_exported("shared.npz", toys.weights(toys.model(radius=1, **SHARED)))

    dataset = ["--dataset", "chairs2", "--root", "raw"]
    filters = [f"--config.distill.filters.{name}=False" for name in ("consistency", "confidence", "erosion")]
    for words in (
        ["data", "prepare", *dataset, "-o", "prepared"],
        ["pseudo-label", *dataset, "--checkpoint", "shared.npz", "-o", "labels", *filters],
        ["train", "--config", "chairs2", "--workdir", "whole_run", *toys.flags(**RUN)],
        ["export", "whole_run/checkpoints/2", "-o", "half.npz", "--half"],
    ):
        assert cli.main(words) == 0
    shutil.copytree("whole_run/checkpoints/2", "run/checkpoints/2")

    frames = np.random.default_rng(0).integers(0, 256, (2, 64, 72, 3), np.uint8)
    sources = {"shared": "shared.npz", "half": "half.npz", "step2": "run", "step4": "whole_run"}
    flows = {name: iofpl_jax.load(source)(*frames).flow[::8, ::8] for name, source in sources.items()}
    np.savez("flows.npz", **flows)
    shutil.rmtree("whole_run")
    for marker in Path("run").rglob("commit_success.txt"):
        marker.write_text("")  # Orbax notes the absolute path in it, and only checks that it exists.
    Path("labels/chairs2/preview.png").unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        write()
