"""What an earlier release stored still opens, whole. tests/stored/write.py says how the files were made."""

import contextlib
import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import onnxruntime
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
from tests.stored import write, write_results

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/flows.npz"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def assert_predicts(source, name):
    assert_is_stored(write.flow(source), name)


def assert_is_stored(flow, name):
    errors = np.abs(flow - np.load("flows.npz")[name])
    assert np.percentile(errors, 90) < 0.01  # Rounding may tip a rare near tie between two windows.


def assert_optimizer_is_whole(name):
    state = train_and_evaluate(settings.parse(Config, read_settings(name)), name)
    np.testing.assert_allclose(write.optimizer_sums(state), np.load(f"{name}_sums.npy"), rtol=1e-5)


def read_json(path):
    return json.loads(Path(path).read_bytes())


def leaves(path):
    return {jax.tree_util.keystr(key): value for key, value in jax.tree.leaves_with_path(read_json(path))}


def test_every_release_is_kept():
    assert [path.name for path in RELEASES] == ["0.1.0", "0.2.0", "0.3.0", "0.4.0"]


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
        before = read_json("ablation/ablation.json")
        assert "Training" not in iofpl(*write.ABLATE)
        assert read_json("ablation/ablation.json")["rows"] == before["rows"]


@pytest.mark.parametrize("release", RELEASES[2:], indirect=True, ids=lambda path: path.name)
class TestSinceTheThirdRelease:
    def test_three_frames_give_what_they_did(self, release):
        expected = np.load("fused_results.npz")
        for name, value in write.fused_fields().items():
            assert np.percentile(np.abs(value - expected[name]), 90) < 0.01, name

    def test_the_state_of_soap_comes_back_whole(self, release):
        assert_optimizer_is_whole("soap")

    def test_velocities_are_written_as_they_were(self, release, iofpl):
        iofpl(*write.MEASURE, "-o", "today.nc")
        old, new = map(xarray.load_dataset, ("velocity.nc", "today.nc"))
        assert old.format_version == new.format_version
        for name, variable in old.variables.items():
            assert (new[name].dims, new[name].units) == (variable.dims, variable.attrs["units"])
            assert np.isclose(new[name], variable, atol=1e-3).mean() > 0.9, name


@pytest.mark.parametrize("release", RELEASES[3:], indirect=True, ids=lambda path: path.name)
class TestSinceTheFourthRelease:
    def test_a_narrow_form_of_the_papers_model_predicts_what_it_did(self, release):
        assert_predicts("paper.npz", "paper")
        assert iofpl_jax.load("paper.npz").config.stop_gradient == (0.5,)

    @pytest.mark.parametrize("name", ["factored_soap", "muon"])
    def test_the_state_of_an_optimizer_comes_back_whole(self, name, release):
        assert_optimizer_is_whole(name)

    def test_resuming_adds_to_the_provenance(self, release):
        before = Path("run/provenance.jsonl").read_text()
        train_and_evaluate(settings.parse(Config, read_settings("run")), "run")
        old, new = Path("run/provenance.jsonl").read_text().splitlines(keepends=True)
        assert old == before and json.loads(old).keys() <= json.loads(new).keys() and json.loads(new)["step"] == 2

    def test_the_onnx_file_predicts_what_its_weights_did(self, release):
        frame1, frame2 = write.FRAMES[:, None] / np.float32(255)
        flow, _ = onnxruntime.InferenceSession("shared.onnx").run(None, {"frame1": frame1, "frame2": frame2})
        assert_is_stored(flow[0, ::8, ::8], "shared")

    def test_the_stablehlo_file_predicts_what_its_weights_did(self, release):
        program = jax.export.deserialize(bytearray(Path("shared.stablehlo").read_bytes()))
        flow, _ = program.call(*write.FRAMES[:, None] / np.float32(255))
        assert_is_stored(flow[0, ::8, ::8], "shared")

    def test_scores_are_written_as_they_were(self, release, iofpl):
        iofpl(*write.EVALUATE, "today.json")
        old, new = leaves("scores.json"), leaves("today.json")
        for key, value in old.items():
            assert new[key] == (pytest.approx(value, rel=0.02) if isinstance(value, float) else value), key

    def test_a_selftest_is_written_as_it_was(self, release, iofpl):
        iofpl(*write.SELFTEST, "today.json")
        old, new = leaves("selftest.json"), leaves("today.json")
        assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}

    def test_a_study_keeps_its_finished_seeds(self, release, iofpl):
        before = {path: path.stat().st_mtime_ns for path in Path("study").glob("seed*/*.json")}
        table = Path("study/study.md").rename("table.md").read_bytes()
        iofpl(*write.STUDY)
        assert len(before) == 4 and {path: path.stat().st_mtime_ns for path in before} == before
        assert Path("study/study.md").read_bytes() == table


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
