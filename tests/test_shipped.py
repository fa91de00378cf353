"""The shipped models: their names, and the plain cases that users try first."""

import hashlib

import pytest

import iofpl_jax
from iofpl_jax import InputError
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.weights.exported import read_exported, write_exported
from iofpl_jax.weights.shipped import SHIPPED
from tests import toys


@pytest.mark.parametrize("name", SHIPPED)
def test_each_passes_the_check_that_loading_it_skips(name):
    weights = read_exported(SHIPPED[name], check=True)
    toys.assert_same(iofpl_jax.load(name).variables, weights.variables)


def test_together_they_are_small():
    assert sum(path.stat().st_size for path in SHIPPED.values()) < 20e6


def test_the_first_releases_weights_are_unchanged():
    assert hashlib.sha256(SHIPPED["small-0.1"].read_bytes()).hexdigest().startswith("82263c7192661b03")


def test_a_path_wins_over_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    default = iofpl_jax.load().config
    assert iofpl_jax.load("default").config == iofpl_jax.load("shipped").config == default
    write_exported("default", toys.weights(toys.model()))
    assert iofpl_jax.load("default").config == toys.model() and iofpl_jax.load().config == default
    with pytest.raises(InputError, match=r"smal does not exist.*small-0\.1"):
        iofpl_jax.load("smal")


def test_a_run_starts_from_a_name():
    start = iofpl_jax.load("small-0.1")
    student, _ = initial_weights(typed(load_config("small_wide", {"init_from": "small-0.1"})))
    toys.assert_same(student.variables, start.variables)
