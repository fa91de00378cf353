"""What the docstrings' examples may assume. docs/api.md tells the reader."""

import os

import pytest

# These compile a training step. `make test-all` runs them; other tests cover the same calls on a smaller model.
_SLOW = (".adapt", ".Subject", ".train_and_evaluate", ".train_step", ".training_loss")


@pytest.fixture(autouse=True)
def examples(request):
    if not isinstance(request.node, pytest.DoctestItem):
        return
    if request.node.name.endswith(_SLOW) and not os.environ.get("IOFPL_TEST_ALL"):
        pytest.skip("a slow example: make test-all runs it")

    import jax
    import numpy as np

    import iofpl_jax

    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    request.getfixturevalue("doctest_namespace").update(iofpl_jax=iofpl_jax, jax=jax, jnp=jax.numpy, np=np)
    texture = np.random.default_rng(0).integers(0, 256, (16, 25, 3), np.uint8).repeat(2, 0).repeat(2, 1)
    iofpl_jax.io.write_image("a.png", texture[:, 2:])
    iofpl_jax.io.write_image("b.png", texture[:, :-2])
