"""Runs the experiments behind docs/claims.md, one to a core, and gathers their raw results. Resumable.

    python -m benchmarks.experiments WORKDIR RESULTS [PATTERN ...]

What RESULTS already holds is not run again. Patterns such as 'study/*' choose among the experiments. The `cpu/`
rows are also scored on the real pairs in the folder that IOFPL_SAMPLE_DATA names.
"""

import fnmatch
import json
import os
import queue
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import table1
from iofpl_jax.io.files import write_json
from iofpl_jax.studies.ablation import write_rows

STUDIES = ("variance", "smoothness", "ncc")
UNPOOLED = "study/stop+sample+cues+sad"
POOLS = [f"study/pool{percent}" for percent in (100, 90, 75, 50)]
SEEDS = 5
GRADIENTS = "gradients/cpu"
_GRADIENT_FLAGS = (
    f"--config iofpl_cpu:baseline --config.train.steps={table1.KEYS['train.steps']} --steps 1200 --points 4"
)


class Experiment(NamedTuple):
    name: str
    seed: int
    arguments: str
    """For `python -m`. The work directory follows them."""


def _ablation(row: str, seed: int, flags: str = "") -> Experiment:
    return Experiment(row, seed, f"iofpl_jax ablate {row} --seeds 1 --config.seed={seed} {flags} --workdir")


def experiments() -> Iterator[Experiment]:
    """The paper's main claim first."""
    samples = Path(os.environ.get("IOFPL_SAMPLE_DATA", "../shared/data")).resolve()
    for seed in range(max(table1.SEEDS.values())):
        rows = (row for row, seeds in table1.SEEDS.items() if seed < seeds)
        yield from (Experiment(row, seed, f"benchmarks.table1 {row} {seed} {samples}") for row in rows)
    study = f"iofpl_jax study {' '.join(STUDIES)} {_GRADIENT_FLAGS}"
    yield from (Experiment(GRADIENTS, seed, f"{study} --config.seed={seed} --workdir") for seed in range(SEEDS))
    for seed in range(SEEDS):
        yield from (_ablation(row, seed) for row in (UNPOOLED, *POOLS))
    for seed in range(SEEDS):
        yield Experiment("distillation", seed, f"benchmarks.distillation {seed}")
        for row in ("small-stereo/baseline", "small-stereo/stop", "small-pwc/baseline", "small-pwc/stop"):
            yield _ablation(row, seed, "--config.train.batch_size=4")
    for seed in range(SEEDS):
        flags = (
            "--config.train.steps=1000 --config.train.validate_every=250 --config.data.synthetic.validation_pairs=256"
        )
        yield from (_ablation(f"shipped/{word}", seed, flags) for word in ("no-stop", "stop"))


def read_rows(folder: Path) -> dict[str, dict[str, Any]]:
    path = folder / "ablation.json"
    return json.loads(path.read_bytes())["rows"] if path.is_file() else {}


def _is_done(experiment: Experiment, results: Path) -> bool:
    if experiment.name == GRADIENTS:
        return (results / experiment.name / f"seed{experiment.seed}" / f"{STUDIES[-1]}.json").is_file()
    rows = [row for name, row in read_rows(results).items() if f"{name}/".startswith(f"{experiment.name}/")]
    return any(run["seed"] == experiment.seed for row in rows for run in row["runs"])


def _gather(experiment: Experiment, folder: Path, results: Path) -> None:
    if experiment.name == GRADIENTS:
        for name in (f"{study}.json" for study in STUDIES):
            write_json(
                results / experiment.name / f"seed{experiment.seed}" / name, json.loads((folder / name).read_bytes())
            )
        return
    rows = read_rows(results)
    for name, row in read_rows(folder).items():
        runs = [*rows.get(name, {}).get("runs", []), *row["runs"]]
        rows[name] = row | {"runs": sorted(runs, key=lambda run: run["seed"])}
    write_rows(results, dict(sorted(rows.items())))


def main(workdir: str, results: str, *patterns: str) -> None:
    free_cores: queue.Queue[int] = queue.Queue()
    for core in os.sched_getaffinity(0):
        free_cores.put(core)

    def run(experiment: Experiment) -> Path:
        folder = Path(workdir, experiment.name, f"seed{experiment.seed}")
        folder.mkdir(parents=True, exist_ok=True)
        core = free_cores.get()
        command = ["taskset", "-c", str(core), sys.executable, "-m", *experiment.arguments.split(), str(folder)]
        try:
            with (folder / "output.log").open("a") as log:
                subprocess.run(command, stdout=log, stderr=log, check=True)
        finally:
            free_cores.put(core)
        return folder

    chosen = [one for one in experiments() if any(fnmatch.fnmatch(one.name, word) for word in patterns or "*")]
    failed = 0
    with ThreadPoolExecutor(free_cores.qsize()) as pool:
        running = {pool.submit(run, one): one for one in chosen if not _is_done(one, Path(results))}
        for future in as_completed(running):
            experiment, error = running[future], future.exception()
            if not error:
                _gather(experiment, future.result(), Path(results))
            failed += bool(error)
            print(f"{experiment.name}, seed {experiment.seed}: {error or 'done'}", flush=True)
    if failed:
        sys.exit(f"{failed} experiments failed. Each has an output.log under {workdir}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
