"""What was begun with a shipped model goes on after a release has given its name to other weights."""

import pytest

import iofpl_jax
from iofpl_jax import InputError
from iofpl_jax.adaptation import adapt
from iofpl_jax.training import load_config, train_and_evaluate
from iofpl_jax.weights.exported import write_exported
from iofpl_jax.weights.shipped import SHIPPED
from tests import toys
from tests.test_adaptation import QUICK, folder_of, pan

OLD, NEW = toys.model(), toys.model(decoder_width=6)


@pytest.fixture
def upgrade(tmp_path, monkeypatch):
    """Until this is called, `default` is the old model."""
    for name, config in (("old", OLD), ("new", NEW)):
        write_exported(tmp_path / f"{name}.npz", toys.weights(config))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(SHIPPED, "default", tmp_path / "old.npz")
    return lambda: monkeypatch.setitem(SHIPPED, "default", tmp_path / "new.npz")


def test_fine_tuning_keeps_the_model_that_it_inherited(upgrade):
    keys = {key: value for key, value in toys.RUN.items() if not key.startswith("model.")}
    keys |= {"data.weights": (), "data.validation_split": "", "optimizer.name": "adam"}
    train_and_evaluate(load_config("finetune", keys | {"train.steps": 1}), "run")
    upgrade()
    assert train_and_evaluate(load_config("finetune", keys | {"train.steps": 2}), "run").step == 2
    assert iofpl_jax.load("run").config == OLD
    with pytest.raises(InputError, match="other settings"):
        train_and_evaluate(load_config("finetune", keys | {"model.decoder_width": 4}), "run")


def test_an_adaptation_keeps_its_start(upgrade, tmp_path):
    footage = folder_of(pan(4), tmp_path / "frames")
    adapt(footage, "adapted.npz", overrides=QUICK)
    before = iofpl_jax.load("adapted.npz").variables
    (tmp_path / "adapted.npz").unlink()
    upgrade()
    adapt(footage, "adapted.npz", overrides=QUICK)
    toys.assert_same(iofpl_jax.load("adapted.npz").variables, before)
    with pytest.raises(InputError, match="other footage"):
        adapt(folder_of(pan(5)[1:], tmp_path / "others"), "adapted.npz", overrides=QUICK)
