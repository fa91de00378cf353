"""The page on the paper's claims says what its raw results say."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks import claims
from iofpl_jax.data.pipeline import example_stream
from iofpl_jax.studies import intervals, tables
from iofpl_jax.training.initial import initial_weights
from iofpl_jax.training.plan import make_plan
from iofpl_jax.weights.exported import flat
from tests import toys

DOCS = Path(__file__).parents[1] / "docs"


def test_the_tables_follow_from_the_raw_results(tmp_path, capsys):
    claims.main(DOCS / "claims", tmp_path)
    computed, written = (
        [line for line in text.splitlines() if line.startswith("|")]
        for text in (capsys.readouterr().out, (DOCS / "claims.md").read_text(encoding="utf-8"))
    )
    assert computed == written
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in DOCS.glob("claims/*.png")}


def test_an_interval_covers_the_true_gain_nineteen_times_in_twenty():
    rng = np.random.default_rng(0)
    before = np.exp(rng.normal(size=(2000, 4)))  # Pairing cancels this spread.
    gains = [*map(intervals.gain, before, 0.9 * before * np.exp(rng.normal(0, 0.05, before.shape)))]
    assert np.mean([gain.side_of(10) == 0 for gain in gains]) == pytest.approx(0.95, abs=0.015)
    assert np.median([gain.high - gain.low for gain in gains]) < 15


def test_only_an_interval_clear_of_the_threshold_decides():
    found = intervals.mean(np.array([1.0, 2, 3]))
    assert f"{found:.2f}" == "2.00 (−0.48 to 4.48)"  # A printed table gives t = 4.303.
    assert [claims.verdict(found, threshold) for threshold in (-1, 0, 5)] == ["supports", "cannot tell", "contradicts"]
    assert claims.verdict(found, 5, -1) == "supports"


def test_gains_pair_the_seeds_that_both_rows_finished():
    def row(errors):
        runs = [{"seed": seed, "scores": {"val": {"epe": error}} if error else {}} for seed, error in errors.items()]
        return {"runs": runs}

    rows = {"a": row({0: 2.0, 1: 9.0, 2: 4.0}), "b": row({2: 3.0, 1: None, 0: 1.5}), "c": row({0: 1.0})}
    assert tables.report(rows)[1][1:] == [["b", "a", "25.0 (25.0 to 25.0)"]]
    assert len(tables.report({name: rows[name] for name in "ac"})) == 1


def test_rows_of_one_seed_share_their_first_weights_and_their_pairs():
    configs = [toys.run_config(f"chairs2:{words}", seed=3) for words in ("baseline", "r2")]
    baseline, full = (flat(initial_weights(config)[0].variables) for config in configs)
    alike = [name for name in baseline if baseline[name].shape == full[name].shape]
    assert len(baseline) - 3 < len(alike) < len(baseline)
    toys.assert_same(*([weights[name] for name in alike] for weights in (baseline, full)))
    plans = [(make_plan(config), config) for config in configs]
    toys.assert_same(*(example_stream(plan.training_data, c.data, plan.extras, c.seed)[5] for plan, c in plans))
