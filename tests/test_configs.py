"""Every shipped config traces its training step at full size."""

import dataclasses
import functools
import os
import runpy

import jax
import pytest

from benchmarks.steps import abstract_step
from iofpl_jax import InputError, models, ops
from iofpl_jax.losses.config import LossConfig
from iofpl_jax.small import SmallConfig
from iofpl_jax.training import default_config, load_config
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import CONFIG_FOLDER, shipped_configs, typed
from tests import toys

ROWS = runpy.run_path(str(CONFIG_FOLDER / "ablation.py"))["ROWS"]
CONFIGS = sorted(shipped_configs().keys() - {"ablation"})
# Tracing takes seconds a row. Between them these rows set the paper's switches both ways; `make test-all` traces all.
QUICK = [
    "kitti/distill",
    "chairs2/zoo",
    "range/warp+r8",
    "stereo",
    "pwc",
    "pwc:sample+sad+lmp",
    "quickstart",
    "cpu/baseline",
]
EVERYTHING = [*CONFIGS, *ROWS, "kitti:r8", "stereo:zoo", "pwc:baseline", "pwc:sample+sad+lmp"]


def config_for(name):
    return typed(load_config(f"ablation:{name}" if name in ROWS else name))


@functools.cache
def traced(config):
    step, state, batch = abstract_step(config, devices=4)
    return state, jax.eval_shape(step, state, batch)


@pytest.mark.parametrize("name", EVERYTHING if os.environ.get("IOFPL_TEST_ALL") else QUICK)
def test_the_step_traces_at_full_size(name):
    before, (after, metrics) = traced(config_for(name))
    assert [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(after)] == [
        (x.shape, x.dtype) for x in jax.tree.leaves(before)
    ]
    assert ("loss/distilled" in metrics) == (name in ("kitti", "kitti:r8", "kitti/distill"))


def test_rows_are_the_papers():
    configs = {name: config_for(name) for name in EVERYTHING}
    tables = [name.partition("/")[0] for name in ROWS if not name.startswith(("small", "study", "shipped", "cpu"))]
    assert {table: tables.count(table) for table in tables} == {
        "chairs2": 10,
        "things": 4,
        "sintel": 4,
        "cues": 4,
        "kitti": 4,
        "range": 12,
    }
    assert len({configs[name] for name in ROWS if name.startswith(("chairs2/", "things/", "sintel/"))}) == 18
    assert configs["range/sample+r4"] == configs["chairs2/stop+sample+cues+sad"]
    assert configs["range/sample+r4+lmp"] == configs["chairs2/full"]
    assert configs["study/pool75"].loss == LossConfig(max_pooling=True, dense_fraction=0.75, sparse_fraction=0.75)
    assert configs["cpu/stop+sample+cues+sad"].model == configs["cpu/full"].model
    assert configs["study/pool75"].model == configs["study/stop+sample+cues+sad"].model
    assert configs["cues/density"].model.cues.names == ("density",)

    zoo, baseline = configs["chairs2/zoo"], configs["chairs2/baseline"]
    assert zoo.model == models.ModelConfig(**vars(models.HD3_ZOO) | {"remat": True, "context": True})
    assert not zoo.loss.max_pooling
    assert baseline.model.leaky and baseline.model.bidirectional and not baseline.model.stop_gradient
    assert [configs[name].train.epochs for name in ("kitti", "kitti:r8", "kitti/baseline")] == [1600, 1400, 2000]


def test_full_size_configs_follow_the_recipe():
    also_small = (
        "quickstart",
        "default",
        "fast",
        "signed_stereo",
        "adapt",
        "finetune",
        "hd3_study",
        "study/",
        "shipped/",
        "iofpl",
        "cpu/",
    )
    for name in (name for name in EVERYTHING if "small" not in name and not name.startswith(also_small)):
        config, pwc = config_for(name), name.startswith("pwc")
        assert (config.model.context, config.optimizer.weight_decay) == ((False, 4e-4) if pwc else (True, 1e-4)), name
        assert config.loss.dense_fraction == config.loss.sparse_fraction == 0.9, name
        assert config.data.augment.jitter == 0.5 * pwc and config.model.remat != (pwc or name == "hd3_synthetic")


def test_docstrings_give_the_command():
    assert "iofpl adapt clip.mp4" in runpy.run_path(str(CONFIG_FOLDER / "adapt.py"))["__doc__"]
    for name, path in shipped_configs().items():
        command = f"python train.py --config {path.relative_to(CONFIG_FOLDER.parent)}"
        assert name == "adapt" or command in runpy.run_path(str(path))["__doc__"]
        assert path.parent.name == "shipped" or f"`{name}`" in (CONFIG_FOLDER / "README.md").read_text()


def test_the_defaults_are_the_papers():
    papers, default = config_for("chairs2"), typed(default_config())
    assert dataclasses.replace(papers.model, remat=False) == default.model == models.ModelConfig()
    assert (papers.loss, papers.optimizer) == (default.loss, default.optimizer) and default.loss == LossConfig()


def test_a_stage_takes_variants_and_keeps_the_changes_before_it():
    config = typed(load_config("fast:3+no-stop"))
    assert (config.model.halved_frames, config.model.patch_search, config.model.blank_check) == (True, True, False)
    assert (config.seed, config.train.steps, config.model.stop_gradient) == (12, 6000, False)
    with pytest.raises(InputError, match=r"Unknown stage '7'.*1, 2, 3, 4, 5, 6"):
        load_config("fast:7")


def test_every_key_is_documented():
    from dataclasses import asdict

    from iofpl_jax.settings import flatten

    page = (CONFIG_FOLDER.parent / "docs/configuration.md").read_text()
    assert [
        key for key, _ in flatten(asdict(Config(model=SmallConfig()))) if f"`{key.rpartition('.')[2]}`" not in page
    ] == []


def test_a_users_own_file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "from ml_collections import ConfigDict\ndef get_config(): return ConfigDict({'train': {'epochs': 3}})"
    )
    config = typed(
        load_config(f"{path}:r6", {"data.augment.crop": "128,256", "model.sad": "false", "data.root": "2015"})
    )
    assert (config.train.epochs, config.model.radius, config.model.sad) == (3, 6, False)
    assert (config.data.augment.crop, config.data.root) == ((128, 256), "2015")
    path.write_text(
        "from iofpl_jax.training import default_config\ndef get_config():\n  default_config().train.epoks = 3"
    )
    with pytest.raises(InputError, match="epoks"):
        load_config(path)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_step_lowers_for_accelerators(platform):
    config = toys.run_config(
        "kitti",
        model__dtype="bfloat16",
        model__remat=True,
        model__encoder="dla",
        train__batch_size=8,
        train__accumulation=2,
    )
    with ops.pure_jax():
        step, state, batch = abstract_step(config, devices=4)
        module = jax.export.export(jax.jit(step), platforms=[platform])(state, batch).mlir_module()
    assert "all_reduce" in module and "stablehlo.convolution" in module and "custom_call @iofpl" not in module
