"""The model card's scores are those of the shipped files, and each file has a recipe from random weights."""

import dataclasses
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import iofpl_jax
from benchmarks.real_pairs import flow_of, mean_error, real_sets
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.weights.shipped import SHIPPED

ROOT = Path(__file__).parents[1]


def card_scores(model):
    lines = (ROOT / "docs/model-card.md").read_text(encoding="utf-8").partition("## Scores")[2].splitlines()
    header, *rows = ([cell.strip(" *`") for cell in line.split("|")] for line in lines if line.startswith("|"))
    row = next(row for row in rows if row[1] == model)
    return {title.partition(",")[0].lower(): cell for title, cell in zip(header, row, strict=True) if cell}


@pytest.fixture(scope="module")
def sets(sample_data):
    return real_sets(sample_data)


@pytest.mark.parametrize("model", SHIPPED)
def test_the_scores_are_the_cards(model, sets):
    estimator, card = iofpl_jax.load(model), card_scores(model)
    quick = "stereo" if estimator.config.task == "stereo" else "chairs"  # Each further size is compiled anew.
    for name in card.keys() & sets.keys() if os.environ.get("IOFPL_TEST_ALL") else [quick]:
        assert mean_error(flow_of(estimator), name, sets[name]) == pytest.approx(float(card[name]), rel=0.02), name


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize("model", SHIPPED)
def test_a_recipe_leads_from_random_weights_to_the_shipped_model(model, tmp_path):
    command = ["make", "--dry-run", "--old-file=setup", f"RUNS={tmp_path}", f"{tmp_path / model}.npz"]
    lines = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout.splitlines()
    made = {}  # The model of each run, and of each exported file.
    for words in map(str.split, lines):
        if "train.py" in words:
            *_, config, _, workdir, flag = words
            start = flag.removeprefix("--config.init_from=")
            assert start in made if made else start == ""
            made[workdir] = typed(load_config(ROOT / config)).model
        elif "export" in words:
            sources = words[words.index("export") + 1 : -2]
            averaged = {made[source.removesuffix("/checkpoints/*")] for source in sources}
            assert len({dataclasses.replace(each, remat=False) for each in averaged}) == 1
            made[words[-1]] = averaged.pop()

    shipped = iofpl_jax.load(model).config
    assert dataclasses.replace(made[f"{tmp_path / model}.npz"], remat=shipped.remat) == shipped
