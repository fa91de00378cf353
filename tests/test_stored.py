"""What an earlier release stored still opens, whole. tests/stored/write.py says how the files were made."""

import contextlib
import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import iofpl_jax
from iofpl_jax import InputError, io, settings
from iofpl_jax.data import open_dataset
from iofpl_jax.data.pseudo_labels import PseudoLabels
from iofpl_jax.training import train_and_evaluate
from iofpl_jax.training.config import Config
from iofpl_jax.weights.stored import read_settings, read_weights
from tests import toys
from tests.stored import write, write_results, write_third

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/flows.npz"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def assert_predicts(source, name):
    frames = np.random.default_rng(0).integers(0, 256, (2, 64, 72, 3), np.uint8)
    errors = np.abs(iofpl_jax.load(source)(*frames).flow[::8, ::8] - np.load("flows.npz")[name])
    assert np.percentile(errors, 90) < 0.01  # Rounding may tip a rare near tie between two windows.


def test_the_first_release_is_kept():
    assert RELEASES[0].name == "0.1.0"


@pytest.mark.parametrize(("source", "name"), [("shared.npz", "shared"), ("half.npz", "half"), ("run", "step2")])
def test_weights_predict_what_they_did(source, name, release):
    assert_predicts(source, name)


@pytest.mark.parametrize("kind", write_results.KINDS)
def test_every_field_of_a_result_is_what_it_was(kind):
    """Each kind of model is held to the release that brought it."""
    (path,) = Path(__file__).parent.glob(f"stored/results/*/{kind}.npz")
    found, expected = write_results.fields(path), np.load(path.with_stem(f"{kind}_results"))
    assert {name: value.shape for name, value in found.items()} == {name: expected[name].shape for name in expected}
    for name, value in found.items():
        close = np.isclose(value, expected[name], rtol=2e-3, atol=1e-3 if "confidence" in name else 0.01)
        assert close.mean() > (0.99 if "occlusion" in name else 0.9), name


def test_a_run_resumes_to_the_same_end(release):
    state = train_and_evaluate(settings.parse(Config, read_settings("run")), "run")
    toys.assert_same(state.teacher, read_weights("shared.npz").variables)
    assert_predicts("run", "step4")


def test_a_run_of_the_first_release_resumes_with_its_command_although_the_config_was_corrected(iofpl, tmp_path):
    flags = [flag for flag in toys.flags(**write.RUN) if "context" not in flag]
    with contextlib.chdir(shutil.copytree(RELEASES[0], tmp_path / "release")):
        log = iofpl("train", "--config", "chairs2", "--workdir", "run", *flags)
        assert "--config.model.context=False" in log and "--config.optimizer.weight_decay=0.0004" in log
        assert "--config.loss.dense_fraction=0.5" in log and "--config.loss.sparse_fraction=0.75" in log
        assert_predicts("run", "step4")


def test_prepared_data_holds_its_raw_files(release):
    prepared, raw = ([*map(dataclasses.asdict, open_dataset("chairs2", root, "all"))] for root in ("prepared", "raw"))
    assert len(raw) == 2
    np.testing.assert_equal(prepared, raw)


def test_pseudo_labels_hold_the_teachers_flow(release):
    dataset, labels = open_dataset("chairs2", "raw", "train"), PseudoLabels(Path("labels"))
    labels.check(dataset)
    flow = labels.read("chairs2", dataset[0])
    kept = np.isfinite(flow)
    assert 0 < kept.mean() < 1
    teachers = iofpl_jax.load("shared.npz")(dataset[0].frame1, dataset[0].frame2).flow
    np.testing.assert_allclose(flow[kept], teachers[kept], atol=0.01)


@pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda path: path.name)
class TestSinceTheSecondRelease:
    def test_the_newer_parts_predict_what_they_did(self, release):
        assert_predicts("parts.npz", "parts")

    def test_an_adaptation_finishes_from_its_folder(self, release, iofpl):
        assert "Resuming from step 2" in iofpl(*write.ADAPT)
        assert_predicts("adapted.npz", "adapted")

    def test_an_ablation_keeps_its_finished_runs(self, release, iofpl):
        before = json.loads(Path("ablation/ablation.json").read_bytes())
        assert "Training" not in iofpl(*write.ABLATE)
        assert json.loads(Path("ablation/ablation.json").read_bytes())["rows"] == before["rows"]


@pytest.mark.parametrize("release", RELEASES[2:], indirect=True, ids=lambda path: path.name)
class TestSinceTheThirdRelease:
    def test_three_frames_give_what_they_did(self, release):
        expected = np.load("fused_results.npz")
        for name, value in write_third.fused_fields().items():
            assert np.percentile(np.abs(value - expected[name]), 90) < 0.01, name

    def test_the_state_of_soap_comes_back_whole(self, release):
        state = train_and_evaluate(settings.parse(Config, read_settings("soap")), "soap")
        np.testing.assert_allclose(write_third.optimizer_sums(state), np.load("soap_sums.npy"), rtol=1e-5)

    def test_velocities_are_written_as_they_were(self, release, iofpl):
        iofpl(*write_third.MEASURE, "-o", "today.nc")
        old, new = map(xarray.load_dataset, ("velocity.nc", "today.nc"))
        assert old.format_version == new.format_version
        for name, variable in old.variables.items():
            assert (new[name].dims, new[name].units) == (variable.dims, variable.attrs["units"])
            assert np.isclose(new[name], variable, atol=1e-3).mean() > 0.9, name


class Trap:
    """Unpickling this writes a file."""

    def __reduce__(self):
        return io.write_image, ("sprung.png", np.zeros((1, 1), np.uint8))


def test_loading_weights_runs_no_code_from_them(release):
    np.savez("trap.npz", **np.load("shared.npz"), extra=np.array([Trap()]))
    with pytest.raises(InputError, match="plain arrays"):
        iofpl_jax.load("trap.npz")
    assert not Path("sprung.png").exists()


@pytest.mark.parametrize(
    ("header", "message"),
    [({"format_version": 99}, "format version 99"), ({"model": {}}, "damaged"), ("{", "damaged"), ([], "damaged")],
)
def test_a_newer_or_damaged_header_is_named(header, message, release):
    text = header if isinstance(header, str) else json.dumps(header)
    np.savez("other.npz", **{**np.load("shared.npz"), "iofpl_header": np.array(text)})
    with pytest.raises(InputError, match=message):
        iofpl_jax.load("other.npz")
