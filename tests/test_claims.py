"""The page on the paper's claims says what its raw results say."""

from pathlib import Path

import numpy as np

from benchmarks import claims

DOCS = Path(__file__).parents[1] / "docs"


def test_the_tables_follow_from_the_raw_results(tmp_path, capsys):
    claims.main(DOCS / "claims", tmp_path)
    computed, written = (
        [line for line in text.splitlines() if line.startswith("|")]
        for text in (capsys.readouterr().out, (DOCS / "claims.md").read_text(encoding="utf-8"))
    )
    assert computed == written
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in DOCS.glob("claims/*.png")}


def test_only_ranges_that_do_not_meet_decide():
    low, middle, high = np.array([[1, 2, 3], [3, 4, 5], [4, 5, 6]])
    verdicts = [claims.verdict(*pair) for pair in ((low, high), (high, low), (low, middle))]
    assert verdicts == ["supports", "contradicts", "cannot tell"]
