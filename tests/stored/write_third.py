"""The third release's examples, which add to those of `write`: python -m tests.stored.write_third FOLDER"""

import contextlib
import shutil
import sys
from pathlib import Path

import jax
import numpy as np

import iofpl_jax
from iofpl_jax import cli
from iofpl_jax.training import train_and_evaluate
from iofpl_jax.weights.exported import write_exported
from tests import toys
from tests.stored import write

FUSED = {"radius": 1, "fusion_width": 4, "polish_width": 4, "still_width": 4, "blank_check": True}
MEASURE = ["predict", "footage", "--checkpoint", "shared.npz", "--pixel-size", "1e-3", "--dt", "0.01", "--grid", "4"]


def fused_fields():
    """Of three frames that are large enough for fusion."""
    texture = np.random.default_rng(0).integers(0, 256, (64, 76, 3), np.uint8)
    previous, first, second = (texture[:, start : start + 72] for start in (0, 2, 4))
    result = iofpl_jax.load("fused.npz")(first, second, previous=previous)
    return {name: getattr(result, name)[::8, ::8] for name in ("flow", "confidence", "backward")}


def optimizer_sums(state):
    return np.array([np.abs(leaf).sum() for leaf in jax.tree.leaves(state.opt_state)])


def write_additions():
    """The newest parts of a model, the state of SOAP, and velocities."""
    write_exported("fused.npz", toys.weights(toys.model(**write.SHARED, **FUSED)))
    np.savez("fused_results.npz", **fused_fields())
    assert cli.main([*MEASURE, "-o", "velocity.nc"]) == 0
    Path("velocity_mean_field.png").unlink()

    config = toys.run_config(optimizer__name="soap", model__radius=1, model__decoder_width=4, train__steps=2)
    np.save("soap_sums.npy", optimizer_sums(train_and_evaluate(config, "whole_run")))
    shutil.copytree("whole_run/checkpoints/2", "soap/checkpoints/2")
    shutil.rmtree("whole_run")
    for marker in Path("soap").rglob("commit_success.txt"):
        marker.write_text("")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        write.write()
        write.write_additions()
        write_additions()
