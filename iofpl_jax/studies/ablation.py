"""`iofpl ablate`: train named rows over seeds, score them, and tabulate."""

import dataclasses
import fnmatch
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from iofpl_jax import training
from iofpl_jax.data import Dataset, open_dataset
from iofpl_jax.errors import InputError, unknown
from iofpl_jax.evaluation import evaluate
from iofpl_jax.evaluation.small_objects import small_fast_error
from iofpl_jax.inference import load
from iofpl_jax.io.files import write_bytes, write_json
from iofpl_jax.studies import figures, tables
from iofpl_jax.training import guards
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import named_rows, typed
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.training.plan import make_plan

_log = logging.getLogger(__name__)

ABLATION_VERSION = 1


def run_ablation(
    source: str,
    patterns: list[str],
    workdir: Path,
    *,
    seeds: int,
    overrides: Mapping[str, Any],
    scored: list[tuple[str, str, str]],
) -> str:
    """Run what is not yet done, seed by seed, and return the table.

    Args:
        source: a config. `patterns` choose among its `ROWS` if it has any, and are variants of it otherwise.
        scored: the name, root and split of each dataset to score besides the validation pairs.
    """
    paper = _choose_rows(source, patterns)
    joint = "+" if ":" in Path(source).name else ":"
    configs = {row: typed(training.load_config(f"{source}{joint}{row}", overrides)) for row in paper}
    datasets = {row: _datasets_to_score(config, scored) for row, config in configs.items()}

    rows: dict[str, dict[str, Any]] = {row: {"paper_epe": epe, "runs": []} for row, epe in paper.items()}
    with guards.locked(workdir):
        for offset in range(seeds):
            for row, config in configs.items():
                config = dataclasses.replace(config, seed=config.seed + offset)
                _log.info("Row %s, seed %d.", row, config.seed)
                rows[row]["runs"].append(_run(config, datasets[row], workdir / row / f"seed{config.seed}"))
                _report({row: result for row, result in rows.items() if result["runs"]}, workdir)
    return tables.as_markdown(rows)


def _choose_rows(source: str, patterns: list[str]) -> dict[str, float | None]:
    """Each row's name, and the paper's EPE for it."""
    if not (known := named_rows(source)):
        return dict.fromkeys(patterns)
    chosen: dict[str, float | None] = {}
    for pattern in patterns:
        if not (names := fnmatch.filter(known, pattern)):
            raise unknown("ablation row", pattern, known)
        chosen |= {name: known[name][1] for name in names}
    return chosen


def _datasets_to_score(config: Config, scored: list[tuple[str, str, str]]) -> list[Dataset]:
    """Opened before any training, so that a mistake in the last row shows at once."""
    others = [open_dataset(*choice, task=config.model.task, scenes=config.data.synthetic) for choice in scored]
    datasets = make_plan(config).validation_data + others
    if not datasets:
        raise InputError("There is nothing to score: set data.validation_split, or give --score.")
    for dataset in others:
        if not dataset.labelled:
            raise InputError(f"The {dataset.split!r} split of {dataset.name} has no ground truth to score.")
    return datasets


def _run(config: Config, datasets: list[Dataset], workdir: Path) -> dict[str, Any]:
    """Train and score one seed of one row, unless that was done with the same settings."""
    record = workdir / "scores.json"
    settings = json.loads(json.dumps(dataclasses.asdict(config)))
    done = json.loads(record.read_text()) if record.is_file() else {}
    if done and done["config"] != settings:
        raise InputError(f"{workdir} was finished with other settings. Restore them, or use a new --workdir.")
    names = [f"{dataset.name} {dataset.split}" for dataset in datasets]
    scores = done.get("scores", {})
    if not scores.keys() >= set(names):
        training.train_and_evaluate(config, workdir)
        estimator = load(workdir)
        for name, dataset in zip(names, datasets, strict=True):
            scores[name] = {"epe": evaluate(estimator, dataset)["epe"]}
        scores[names[0]]["small_fast_epe"] = small_fast_error(estimator, datasets[0])
        write_json(record, {"format_version": ABLATION_VERSION, "config": settings, "scores": scores})
        jax.clear_caches()  # Each row's programs would otherwise stay in memory.
    curve = {line["step"]: line["validation/epe"] for line in read_metrics(workdir) if "validation/epe" in line}
    return {
        "seed": config.seed,
        "scores": {name: scores[name] for name in names},
        "steps": list(curve),
        "validation_epe": list(curve.values()),
    }


def _report(rows: dict[str, dict[str, Any]], workdir: Path) -> None:
    write_json(workdir / "ablation.json", {"format_version": ABLATION_VERSION, "rows": rows})
    write_bytes(workdir / "ablation.md", tables.as_markdown(rows).encode(), b"\n")
    figures.plot_convergence(rows, workdir / "convergence.png")
