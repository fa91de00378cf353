import json

import jax
import numpy as np
import pytest

from iofpl_jax import ops
from iofpl_jax.ops import cost_volumes
from iofpl_jax.selftest import learning, operators, report, speed, stored
from tests import toys


def test_this_installation_passes_on_four_devices(iofpl, tmp_path):
    printed = iofpl("selftest", "--only", "operators", "step", "--json", tmp_path / "found.json")
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["passed"] and found["format_version"] == 1 and len(found["devices"]) == 4
    assert [*found["checks"]] == ["operators", "step"] and printed.count(" ok ") == 2


def shifted_gradient(costs):
    def broken(f1, f2, flow, **options):
        return costs(f1, f2, 0.99 * flow + 0.01 * jax.lax.stop_gradient(flow), **options)

    return broken


def one_wrong_value(costs):
    return lambda *arrays, **options: costs(*arrays, **options).at[0, 3, 4, 5].multiply(-1)


@pytest.mark.parametrize(
    ("damage", "named"), [(shifted_gradient, "sampled SAD, gradient of flow"), (one_wrong_value, "sampled SAD")]
)
def test_a_broken_operator_fails_and_is_named(damage, named, monkeypatch, tmp_path, capsys):
    from iofpl_jax.cli import main

    monkeypatch.setattr(ops, "cost_volume", damage(cost_volumes.cost_volume))
    assert main(["selftest", "--only", "operators", "--json", str(tmp_path / "found.json")]) == 1
    found = json.loads((tmp_path / "found.json").read_text())
    wrong = found["checks"]["operators"]["wrong"]
    assert "FAILED" in capsys.readouterr().out and not found["passed"]
    assert named in wrong and all("SAD" in name or "correlation" in name for name in wrong)


def test_nan_and_a_crash_are_failures(monkeypatch, tmp_path):
    names = np.load(stored._EXPECTED)["operator_names"]
    monkeypatch.setattr(operators, "sketches", lambda: dict.fromkeys(names, np.nan))
    monkeypatch.setitem(report.CHECKS, "step", lambda: 1 / 0)
    assert not report.run_checks(["step", "operators"], tmp_path / "found.json")
    checks = json.loads((tmp_path / "found.json").read_text(), parse_constant=pytest.fail)["checks"]
    assert "ZeroDivisionError" in checks["step"]["summary"] and len(checks["operators"]["wrong"]) == len(names)


def test_a_run_that_has_not_learned_fails(monkeypatch):
    monkeypatch.setattr(learning.training, "load_config", lambda *_: toys.run_config())
    found = learning.check()
    assert not found["passed"] and found["epe"] > 0.6 * found["zero_flow_epe"] > 0


def test_the_rate_is_measured_with_the_largest_batch_that_fits(monkeypatch):
    def step_seconds(_config, pairs):
        if pairs > 4:
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return 0.25, True

    monkeypatch.setattr(speed, "step_seconds", step_seconds)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = speed.check()
    assert (found["pairs_per_device"], found["pairs_per_second"]) == (4, 64)
    # At 64 pairs a second, each of the first stage's steps takes one.
    assert found["schedule_hours"]["chairs2"] * 3600 == pytest.approx(69_475)
    assert found["schedule_hours"]["things"] * 3600 == pytest.approx(61_375 * 832 / 512)
