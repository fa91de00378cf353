"""Writes one small example of each stored format: JAX_NUM_CPU_DEVICES=4 python -m tests.stored.write FOLDER

Each release adds a folder. The older folders never change: users still hold such files.
"""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np

import iofpl_jax
from iofpl_jax import cli, io
from iofpl_jax.data import SceneConfig, open_dataset
from iofpl_jax.training import train_and_evaluate
from iofpl_jax.weights.exported import write_exported
from tests import toys

FRAMES = np.random.default_rng(0).integers(0, 256, (2, 64, 72, 3), np.uint8)

SHARED = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "cost_shortcut": True, "levels": 3}
SHARED |= {"relative_flow": True, "learned_upsampling": True, "align_corners": False, "refiner_width": 4}
SHARED |= {"coarse_passes": 2, "handover_width": 4}
MODELS = {
    "shared": SHARED,
    "parts": SHARED | {"fill_width": 4, "halved_frames": True, "patch_search": True},
    "fused": SHARED | {"fusion_width": 4, "polish_width": 4, "still_width": 4, "blank_check": True},
    "paper": {
        "encoder": "dla",
        "encoder_widths": (4, 4, 4),
        "decoder": "hda",
        "context": True,
        "stop_gradient": (0.5,),
    },
}
RUN = {"distill__teacher": "shared.npz", "model__radius": 1, "data__name": "chairs2", "data__root": "prepared"}

DATASET = ["--dataset", "chairs2", "--root", "raw"]
ADAPT = ["adapt", "footage", "-o", "adapted.npz", "--checkpoint", "shared.npz", "--config.train.steps=2"]
ADAPT += ["--config.train.batch_size=4", "--config.optimizer.name=adam"]
ADAPT += [f"--config.distill.filters.{name}=False" for name in ("consistency", "confidence")]
ABLATE = ["ablate", "r1", "--config", "chairs2", "--seeds", "1", "--workdir", "ablation", *toys.flags()]
MEASURE = ["predict", "footage", "--checkpoint", "shared.npz", "--pixel-size", "1e-3", "--dt", "0.01", "--grid", "4"]
EVALUATE = ["evaluate", *DATASET, "--checkpoint", "shared.npz", "--json"]
SELFTEST = ["selftest", "--only", "operators", "--json"]
STUDY = ["study", "variance", "ncc", "--config", "chairs2", "--points", "1", "--batches", "2", "--seeds", "2"]
STUDY += ["--workdir", "study", *toys.flags(model__radius=1)]


def flow(source):
    return iofpl_jax.load(source)(*FRAMES).flow[::8, ::8]


def fused_fields():
    """Of three frames that are large enough for fusion."""
    texture = np.random.default_rng(0).integers(0, 256, (64, 76, 3), np.uint8)
    previous, first, second = (texture[:, start : start + 72] for start in (0, 2, 4))
    result = iofpl_jax.load("fused.npz")(first, second, previous=previous)
    return {name: getattr(result, name)[::8, ::8] for name in ("flow", "confidence", "backward")}


def optimizer_sums(state):
    return np.array([np.abs(leaf).sum() for leaf in jax.tree.leaves(state.opt_state)])


def write_inputs():
    scenes = open_dataset("synthetic", scenes=SceneConfig(size=(16, 24)))
    for part, index in (("train", 0), ("val", 1)):
        scene, stem = scenes[index], f"raw/{part}/{index:07d}"
        io.write_image(f"{stem}-img_0.png", scene.frame1)
        io.write_image(f"{stem}-img_1.png", scene.frame2)
        io.write_flow(f"{stem}-flow_01.flo", scene.flow)
        io.write_flow(f"{stem}-flow_10.flo", scene.backward)
        io.write_image(f"{stem}-occ_01.png", np.float32(scene.occluded))
    wide = open_dataset("synthetic", scenes=SceneConfig(size=(32, 40), sprites=1))[0].frame1
    for number in range(3):
        io.write_image(f"footage/{number}.png", wide[:, 2 * number :][:, :32])
    for name, parts in MODELS.items():
        write_exported(f"{name}.npz", toys.weights(toys.model(radius=1, **parts)))


def run_commands():
    filters = [f"--config.distill.filters.{name}=False" for name in ("consistency", "confidence", "erosion")]
    for words in (
        ["data", "prepare", *DATASET, "-o", "prepared"],
        ["pseudo-label", *DATASET, "--checkpoint", "shared.npz", "-o", "labels", *filters],
        ["train", "--config", "chairs2", "--workdir", "whole_run", *toys.flags(**RUN)],
        ["export", "whole_run/checkpoints/2", "-o", "half.npz", "--half"],
        ["export", "shared.npz", "-o", "shared.onnx", "--size", "64x72"],
        ["export", "shared.npz", "-o", "shared.stablehlo", "--size", "64x72"],
        [*MEASURE, "-o", "velocity.nc"],
        [*EVALUATE, "scores.json"],
        [*SELFTEST, "selftest.json"],
        ADAPT,
        ABLATE,
        STUDY,
    ):
        assert cli.main(words) == 0
    keep_second_step("whole_run", "run")


def write_optimizer_states():
    for name in ("soap", "factored_soap", "muon"):
        config = toys.run_config(optimizer__name=name, model__radius=1, model__decoder_width=4, train__steps=2)
        np.save(f"{name}_sums.npy", optimizer_sums(train_and_evaluate(config, f"whole_{name}")))
        keep_second_step(f"whole_{name}", name)


def keep_second_step(run, folder):
    shutil.copytree(f"{run}/checkpoints/2", f"{folder}/checkpoints/2")
    shutil.copy(f"{run}/provenance.jsonl", folder)


def write_predictions():
    sources = {name: f"{name}.npz" for name in ("shared", "half", "parts", "paper", "adapted")}
    sources |= {"step2": "run", "step4": "whole_run"}
    np.savez("flows.npz", **{name: flow(source) for name, source in sources.items()})
    np.savez("fused_results.npz", **fused_fields())


def tidy():
    """Deletes what is large or is made again, and this machine's paths."""
    for pattern in ("whole_*", "**/tensorboard", "ablation/*/*/checkpoints", "ablation/*/*/best"):
        for folder in [*Path().glob(pattern)]:
            shutil.rmtree(folder)
    pictures = ("*.png", "labels/*/*.png", "adapted_*/*.png", "adapted_*/training/*.png", "ablation/**/*.png")
    for pattern in (*pictures, "study/**/*.png", "**/*.pdf", "**/.lock", "adapted.npz"):
        for path in Path().glob(pattern):
            path.unlink()
    for marker in Path().rglob("commit_success.txt"):
        marker.write_text("")  # Orbax only checks that it exists.
    for path in Path().rglob("provenance.jsonl"):
        record = json.loads(path.read_bytes()) | {"command": "python -m tests.stored.write", "directory": "."}
        path.write_text(f"{json.dumps(record)}\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        write_inputs()
        run_commands()
        write_optimizer_states()
        write_predictions()
        tidy()
