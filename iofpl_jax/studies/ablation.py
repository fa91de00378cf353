"""`iofpl ablate`: train named rows over seeds, score them, and tabulate."""

import dataclasses
import fnmatch
import itertools
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from iofpl_jax import migration, settings
from iofpl_jax.data import Dataset, open_dataset
from iofpl_jax.errors import InputError, unknown
from iofpl_jax.evaluation import evaluate, paper
from iofpl_jax.evaluation.small_objects import small_fast_error
from iofpl_jax.inference import load
from iofpl_jax.io.files import check_version, write_bytes, write_json
from iofpl_jax.io.paths import claim
from iofpl_jax.io.tables import as_markdown, write_latex
from iofpl_jax.studies import figures, tables
from iofpl_jax.studies.papers import entry_for, figures_for
from iofpl_jax.training import guards, initial, loop
from iofpl_jax.training.config import FREE_KEYS, Config
from iofpl_jax.training.config_files import as_begun, load_config, named_rows, typed
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.training.plan import make_plan
from iofpl_jax.training.variants import extended

_log = logging.getLogger(__name__)

ABLATION_VERSION = 1


def run_ablation(
    source: str,
    patterns: list[str],
    workdir: Path,
    *,
    seeds: int,
    overrides: Mapping[str, Any],
    scored: list[tuple[str, str]],
    root: str,
) -> str:
    """Run what is not yet done, seed by seed, and return the tables.

    Args:
        source: a config. `patterns` choose among its `ROWS` if it has any, and are variants of it otherwise.
        scored: the name and split of each dataset under `root` to score besides the validation pairs.
            By default they are those of the paper's benchmarks that it has for a row, and that `root` holds.
    """
    chosen = _choose_rows(source, patterns)
    # Everything is opened before any training, so that a mistake in the last row shows at once.
    runs = [(row, _config_for(source, row, offset, overrides)) for offset in range(seeds) for row in chosen]
    _check_distinct(runs[: len(chosen)])
    runs = [(row, _as_begun(config, workdir, row)) for row, config in runs]
    datasets = {row: _datasets_to_score(config, chosen[row], scored, root) for row, config in runs[: len(chosen)]}
    rows: tables.Rows = {row: _new_row(figures_for(chosen[row], datasets[row])) for row in chosen}

    with guards.locked(workdir):
        is_own = any(workdir.glob("**/seed*/scores.json"))
        claim(workdir, ("ablation.json", "ablation.md", "ablation.tex", "convergence.png"), is_own)
        for row, config in runs:
            _log.info("Row %s, seed %d.", row, config.seed)
            folder = _folder(workdir, row) / f"seed{config.seed}"
            rows[row]["runs"].append(_run(config, datasets[row], root, folder))
            begun = {row: result for row, result in rows.items() if result["runs"]}
            write_rows(workdir, begun)
            text = "\n\n".join(map(as_markdown, report := tables.report(begun)))
            write_bytes(workdir / "ablation.md", text.encode(), b"\n")
            write_latex(workdir / "ablation.tex", report)
            figures.plot_convergence(begun, workdir / "convergence.png")
    return text


def _new_row(papers: dict[str, dict[str, str]]) -> dict[str, Any]:
    first = next((f"{scores['epe']} on {dataset}" for dataset, scores in papers.items()), "")
    return {"paper": first, **({"paper_scores": papers} if papers else {}), "runs": []}


def write_rows(folder: Path, rows: tables.Rows) -> None:
    write_json(folder / "ablation.json", {"format_version": ABLATION_VERSION, "rows": rows})


def _choose_rows(source: str, patterns: list[str]) -> dict[str, str]:
    """Each row's name, and the config and variant that it stands for."""
    if not (known := named_rows(source)):
        return {row: extended(source, row) for row in patterns}
    chosen: dict[str, str] = {}
    for pattern in patterns:
        if not (names := fnmatch.filter(known, pattern)):
            if "=" in pattern:
                raise InputError(f"The row {pattern} changes a key. Say of which config, as in --config quickstart.")
            raise unknown("ablation row", pattern, known)
        chosen |= {name: known[name] for name in names}
    return chosen


def _folder(workdir: Path, row: str) -> Path:
    """A value may be a path."""
    return workdir / (row.replace("/", "_") if "=" in row else row)


def _check_distinct(runs: list[tuple[str, Config]]) -> None:
    for (first, one), (second, other) in itertools.combinations(runs, 2):
        if one == other:
            raise InputError(
                f"The rows {first} and {second} come to the same config, so one model would be trained twice. "
                "The config, or a --config.KEY flag, may already set what they do. Leave one out."
            )


def _config_for(source: str, row: str, seed_offset: int, overrides: Mapping[str, Any]) -> Config:
    config = typed(load_config(extended(source, row), overrides))
    seed = config.seed + seed_offset
    start = config.init_from.replace("{row}", _folder(Path(), row).name).replace("{seed}", str(seed))
    config = dataclasses.replace(config, seed=seed, init_from=start)
    initial.check_sources(config)
    return config


def _as_begun(config: Config, workdir: Path, row: str) -> Config:
    """The runs still to come must be comparable with those that are done."""
    paths = [*sorted(_folder(workdir, row).glob("seed*/scores.json")), *sorted(workdir.glob("**/seed*/scores.json"))]
    migrated = (record for record in map(_read_record, paths) if "progress" in record)
    return as_begun(record, config) if (record := next(migrated, None)) else config


def _datasets_to_score(config: Config, source: str, scored: list[tuple[str, str]], root: str) -> dict[str, Dataset]:
    options: dict[str, Any] = {"task": config.model.task, "scenes": config.data.synthetic}
    root, datasets = root or config.data.root, make_plan(config).validation_data
    datasets += [open_dataset(name, root, split, **options) for name, split in scored]
    for benchmark in (entry_for(source, paper.SCORES) or ()) if root and not scored else ():
        try:
            datasets.append(paper.open_benchmark(benchmark, root))
        except InputError:
            _log.info("The paper also scores %s on %s, which is not in %s.", source, benchmark, root)
    if not datasets:
        raise InputError("There is nothing to score: set data.validation_split, or give --score.")
    for dataset in datasets:
        if not dataset.labelled:
            raise InputError(f"The {dataset.split!r} split of {dataset.name} has no ground truth to score.")
    return {f"{dataset.name} {dataset.split}": dataset for dataset in datasets}


def _run(config: Config, datasets: dict[str, Dataset], root: str, workdir: Path) -> dict[str, Any]:
    """Train and score one seed of one row, unless that was done. A run that diverged has no scores."""
    path = workdir / "scores.json"
    record = _open_record(path, config)
    if not record["diverged"] and (record["root"] != root or record["scores"].keys() != datasets.keys()):
        try:
            loop.train_and_evaluate(config, workdir)
            record |= {"scores": _scores(workdir, datasets), "root": root}
        except loop.DivergedError as error:
            _log.warning("%s", error)
            record["diverged"] = True
        write_json(path, record)
        jax.clear_caches()  # Each row's programs would otherwise stay in memory.
    lines = [line for line in read_metrics(workdir) if line["step"]]  # Step 0 is scored only in some runs.
    curve = {line["step"]: line["validation/epe"] for line in lines if "validation/epe" in line}
    return {"seed": config.seed, "scores": record["scores"], "steps": [*curve], "validation_epe": [*curve.values()]}


def _open_record(path: Path, config: Config) -> dict[str, Any]:
    """The settings are recorded before training starts, so that no run is resumed with others."""
    if not path.is_file():
        empty = {"scores": {}, "root": "", "diverged": False}
        write_json(path, {"format_version": ABLATION_VERSION, "config": dataclasses.asdict(config), **empty})
    record = _read_record(path)
    changes = settings.differences(settings.parse(Config, record["config"]), config)
    if changes := [change for change in changes if change.key not in FREE_KEYS]:
        raise InputError(
            f"{path.parent} was begun with other settings ({settings.describe(changes)}). "
            f"Add {settings.undoing(changes)}, or delete that folder."
        )
    return record


def _read_record(path: Path) -> dict[str, Any]:
    record = json.loads(path.read_bytes())
    check_version(path, record["format_version"], ABLATION_VERSION)
    return migration.record(record)


def _scores(workdir: Path, datasets: dict[str, Dataset]) -> dict[str, dict[str, float | None]]:
    estimator = load(workdir)
    scores: dict[str, dict[str, float | None]] = {
        name: {metric: value for metric, value in evaluate(estimator, dataset).items() if isinstance(value, float)}
        for name, dataset in datasets.items()
    }
    first = next(iter(datasets))
    scores[first]["small_fast_epe"] = small_fast_error(estimator, datasets[first])
    return scores
