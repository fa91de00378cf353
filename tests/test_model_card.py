"""The model card's scores are those of the shipped files, and each file has a recipe from random weights."""

import os
from pathlib import Path

import jax
import pytest

import iofpl_jax
from benchmarks.real_pairs import flow_of, mean_error, real_sets
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.weights.shipped import RECIPES, SHIPPED
from tests import toys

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


@pytest.mark.parametrize("model", SHIPPED)
def test_a_recipe_leads_from_random_weights_to_the_shipped_model(model):
    first, last = (typed(load_config(RECIPES[model] + stage)) for stage in (":1", ""))
    assert not first.init_from and not first.init_encoder_from and last.data.name == "synthetic"
    assert last.model == iofpl_jax.load(model).config


_RECIPE = """
from iofpl_jax.training import load_config
from iofpl_jax.training.recipes import Stage

STAGES = [Stage((32, 48), 4, 4, 1e-2, averaged=2), Stage((32, 48), 4, 2, 1e-2, halfway=True)]
get_config = lambda: load_config("chairs2", {} | {{"optimizer.schedule": "constant", "data.validation_split": ""}})
"""


def test_each_stage_starts_from_the_result_of_the_one_before(iofpl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("recipe.py").write_text(_RECIPE.format(toys.RUN))
    command = "train", "--config", "recipe.py", "--all-stages", "--workdir", "run"
    iofpl(*command)

    def mean(*paths):
        return jax.tree.map(lambda a, b: (a + b) / 2, *(iofpl_jax.load(path).variables for path in paths))

    toys.assert_same(iofpl_jax.load("run/1.npz").variables, mean("run/1/checkpoints/2", "run/1/checkpoints/4"))
    toys.assert_same(iofpl_jax.load("run/weights.npz").variables, mean("run/1.npz", "run/2"))
    assert load_config("run/2").init_from == "run/1.npz" and iofpl(*command).count("Resuming") == 2
    assert "has no STAGES" in iofpl("train", "--config", "quickstart", "--all-stages", fails=True)
