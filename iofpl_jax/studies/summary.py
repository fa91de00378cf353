"""The studies' results as one Markdown table, with 95% intervals over the seeds."""

from collections.abc import Iterator

import numpy as np

from iofpl_jax.io.tables import as_markdown
from iofpl_jax.studies import intervals
from iofpl_jax.studies.figures import Result, correlations, means, ratio_label
from iofpl_jax.studies.intervals import Seeds


def table(studies: dict[str, list[Result]]) -> str:
    """From each study's results, one for each seed."""
    rows = [row for name, results in studies.items() for row in _rows(name, results)]
    return as_markdown([["measure", "mean"], *rows])


def ratios(results: list[Result], *keys: str) -> Seeds:
    """The second variant over the first. Both span decades, so the mean over the points is geometric."""
    stopped, baseline = (means(results, name, *keys) for name in ("stopped", "baseline"))
    with np.errstate(all="ignore"):
        return np.exp(np.ma.masked_invalid(np.log(stopped / baseline)).mean(1).filled(np.nan))


def _rows(name: str, results: list[Result]) -> Iterator[list[str]]:
    def ratio(label: str, *keys: str) -> list[str]:
        return [f"{label}, {ratio_label(results)}", _shown(ratios(results, *keys), is_ratio=True)]

    first = results[0]["points"][0]
    if name == "variance":
        yield ratio("variance", "overall")
        yield from (ratio(f"variance in {module}", "modules", module) for module in first["baseline"]["modules"])
    elif name == "levels":
        yield from (ratio(f"variance from the loss of {level}", level) for level in first["baseline"])
    elif name == "noise":
        yield from (ratio("variance over single pairs", "variance"), ratio("noise scale", "scale"))
    elif name == "smoothness":
        yield ratio("β")
    else:
        for key, variant in correlations(results).items():
            for index, level in enumerate(results[0]["levels"]):
                yield [f"NCC at level {level}{variant}", _shown(means(results, key, index).mean(1), is_ratio=False)]


def _shown(values: Seeds, is_ratio: bool) -> str:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return f"{values[0]:.2f}" if len(values) else "not finite"
    return f"{(intervals.ratio if is_ratio else intervals.mean)(values):.2f}"
