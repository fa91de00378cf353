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
from iofpl_jax.weights.exported import write_exported
from tests import toys

SHARED = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "cost_shortcut": True, "levels": 3}
SHARED |= {"relative_flow": True, "learned_upsampling": True, "align_corners": False, "refiner_width": 4}
SHARED |= {"coarse_passes": 2, "handover_width": 4}
RUN = {"distill__teacher": "shared.npz", "model__radius": 1, "data__name": "chairs2", "data__root": "prepared"}

NEW_PARTS = {"fill_width": 4, "halved_frames": True, "patch_search": True}
ADAPT = ["adapt", "footage", "-o", "adapted.npz", "--checkpoint", "shared.npz", "--config.train.steps=2"]
ADAPT += ["--config.train.batch_size=4", "--config.optimizer.name=adam"]
ADAPT += [f"--config.distill.filters.{name}=False" for name in ("consistency", "confidence")]
ABLATE = ["ablate", "r1", "--config", "chairs2", "--seeds", "1", "--workdir", "ablation", *toys.flags()]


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


def write_additions():
    """What 0.2.0 brought: new parts of a model, and an adaptation's folder. Also an ablation's records."""
    write_exported("parts.npz", toys.weights(toys.model(radius=1, **SHARED, **NEW_PARTS)))
    wide = open_dataset("synthetic", scenes=SceneConfig(size=(32, 40), sprites=1))[0].frame1
    for number in range(3):
        io.write_image(f"footage/{number}.png", wide[:, 2 * number :][:, :32])
    assert cli.main(ADAPT) == 0 and cli.main(ABLATE) == 0

    frames = np.random.default_rng(0).integers(0, 256, (2, 64, 72, 3), np.uint8)
    flows = {name: iofpl_jax.load(f"{name}.npz")(*frames).flow[::8, ::8] for name in ("parts", "adapted")}
    np.savez("flows.npz", **dict(np.load("flows.npz")), **flows)
    Path("adapted.npz").unlink()
    for pattern in (
        "adapted_*/training/tensorboard",
        "ablation/*/*/tensorboard",
        "ablation/*/*/checkpoints",
        "ablation/*/*/best",
    ):
        for folder in Path().glob(pattern):
            shutil.rmtree(folder)
    for pattern in ("adapted_*/*.png", "adapted_*/training/*.png", "ablation/**/*.png"):
        for picture in Path().glob(pattern):
            picture.unlink()
    for lock in Path().rglob(".lock"):
        lock.unlink()
    for marker in Path().rglob("commit_success.txt"):
        marker.write_text("")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        write()
        write_additions()
