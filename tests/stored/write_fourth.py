"""The fourth release's examples, which add to those of the third: python -m tests.stored.write_fourth FOLDER"""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np

from iofpl_jax import cli
from iofpl_jax.training import train_and_evaluate
from tests import toys
from tests.stored import write, write_third

OPTIMIZERS = ("muon", "factored_soap")
EVALUATE = ["evaluate", "--dataset", "chairs2", "--root", "raw", "--checkpoint", "shared.npz", "--json"]
SELFTEST = ["selftest", "--only", "operators", "--json"]
STUDY = ["study", "variance", "ncc", "--config", "chairs2", "--points", "1", "--batches", "2", "--seeds", "2"]
STUDY += ["--workdir", "study", *toys.flags(model__radius=1)]


def optimizer_config(name):
    return toys.run_config(optimizer__name=name, model__radius=1, model__decoder_width=4, train__steps=2)


def write_additions():
    """The states of the other optimisers, a run's provenance, programs for other runtimes, and all results."""
    for name in OPTIMIZERS:
        np.save(f"{name}_sums.npy", write_third.optimizer_sums(train_and_evaluate(optimizer_config(name), "whole_run")))
        shutil.copytree("whole_run/checkpoints/2", f"{name}/checkpoints/2")
        shutil.copy("whole_run/provenance.jsonl", name)
        shutil.rmtree("whole_run")

    programs = (["export", "shared.npz", "-o", f"shared.{kind}", "--size", "64x72"] for kind in ("onnx", "stablehlo"))
    for words in (*programs, [*EVALUATE, "scores.json"], [*SELFTEST, "selftest.json"], STUDY):
        assert cli.main(words) == 0

    for pattern in ("study/**/*.png", "study/*.pdf", "**/.lock"):
        for path in Path().glob(pattern):
            path.unlink()
    # These hold absolute paths.
    for marker in Path().rglob("commit_success.txt"):
        marker.write_text("")
    for path in Path().rglob("provenance.jsonl"):
        record = json.loads(path.read_bytes()) | {"command": "python -m tests.stored.write_fourth", "directory": "."}
        path.write_text(f"{json.dumps(record)}\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        write.write()
        write.write_additions()
        write_third.write_additions()
        write_additions()
