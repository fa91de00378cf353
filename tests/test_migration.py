"""Weights and runs of release 0.3.0 open with the settings that they had, whichever those were."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from iofpl_jax import InputError
from iofpl_jax.settings import flatten
from iofpl_jax.small import SmallConfig
from iofpl_jax.small.config import model_keys
from iofpl_jax.training import checkpoints, load_config
from iofpl_jax.training.config_files import as_begun, typed
from iofpl_jax.weights.exported import read_exported
from tests import toys

METADATA = json.loads((Path(__file__).parent / "stored/0.3.0/run/checkpoints/2/metadata/metadata").read_bytes())
SWITCHES = [key for key, value in METADATA["config"]["model"].items() if isinstance(value, bool)]


@st.composite
def stored_models(draw):
    """A `model` section with 0.3.0's keys. Each part is switched on with the support that 0.3.0 asked for."""
    model = METADATA["config"]["model"] | {key: draw(st.booleans()) for key in SWITCHES}
    model |= {f"{part}_width": draw(st.sampled_from([0, 8])) for part in ("refiner", "fill", "polish", "still")}
    model |= {"levels": 3, "encoder_widths": [4, 4, 6, 6], "task": "stereo" if model["signed_disparity"] else "flow"}
    model["cues"] = {cue: model["bidirectional"] and draw(st.booleans()) for cue in model["cues"]}
    if model["shared_levels"]:
        fuses = any(model["cues"].values()) and draw(st.booleans())
        model |= {"encoder": "shared", "batch_norm": False, "context": False, "fusion_width": 8 * fuses}
    if not model["refiner_width"]:
        model |= dict.fromkeys(("unbiased_refiner", "halved_frames", "patch_search", "blank_check"), False)
        model |= dict.fromkeys(("fusion_width", "polish_width", "still_width"), 0)
    model["patch_search"] &= not (model["unbiased_refiner"] or model["signed_disparity"])
    model["learned_upsampling"] |= bool(model["refiner_width"] or model["fill_width"])
    return model


def assert_holds(found, stored):
    found = dict(flatten(json.loads(json.dumps(found))))
    assert {key: found[key] for key, _ in flatten(stored)} == dict(flatten(stored))


def write_run(folder, config, **progress):
    (path := folder / "checkpoints/2/metadata").mkdir(parents=True)
    (path / "metadata").write_text(json.dumps(METADATA | {"config": config, "progress": {"step": 2, **progress}}))


@settings(max_examples=100)
@given(stored_models())
def test_exported_weights_keep_their_settings(tmp_path_factory, model):
    path = tmp_path_factory.mktemp("weights") / "old.npz"
    np.savez(path, iofpl_header=np.array(json.dumps({"format_version": 1, "model": model})))
    config = read_exported(path, check=False).config
    assert_holds(model_keys(config), model)
    assert isinstance(config, SmallConfig) or not (model["shared_levels"] or model["refiner_width"])


@settings(max_examples=50)
@given(stored_models(), st.booleans(), st.booleans(), st.sampled_from([0.5, 0.9]), st.sampled_from([4e-4, 1e-4]))
def test_a_run_keeps_its_settings(tmp_path_factory, model, independent, pooling, alpha, decay):
    assume(not (model["signed_disparity"] and METADATA["config"]["distill"]["labels"]))
    stored = json.loads(json.dumps(METADATA["config"])) | {"model": model}
    stored["loss"] |= {"max_pooling": pooling, "dense_fraction": alpha}
    stored["optimizer"]["weight_decay"], stored["distill"]["teacher"] = decay, ""
    stored["data"]["augment"]["crop"], stored["data"]["independent_seeds"] = [64, 64], independent
    write_run(folder := tmp_path_factory.mktemp("run"), stored, began_under="0.3.0")

    config, record = typed(load_config(folder)), checkpoints.latest_metadata(folder)
    del stored["data"]["independent_seeds"]
    assert_holds(dataclasses.asdict(config) | {"model": model_keys(config.model)}, stored)
    assert record["progress"].get("shuffle_seeds") == (None if independent else [config.seed])

    # Its config file left these to the defaults, which have changed since.
    today = {"model.context": True, "loss.dense_fraction": 0.9, "optimizer.weight_decay": 1e-4}
    assert as_begun(record, typed(load_config(folder, today))) == config


def test_a_change_to_a_run_of_this_release_is_the_users_own(tmp_path):
    stored, changed = (toys.run_config(loss__dense_fraction=alpha) for alpha in (0.5, 0.9))
    write_run(tmp_path, dataclasses.asdict(stored), began_under=checkpoints.Progress().began_under)
    assert as_begun(checkpoints.latest_metadata(tmp_path), changed) == changed


def test_a_key_that_has_gone_is_not_taken_from_a_config():
    with pytest.raises(InputError, match="Unknown config key"):
        load_config("chairs2", {"data.independent_seeds": False})
