"""The report of a reproduction: our figures beside the paper's, the curves, and the worst pairs."""

import json
from collections.abc import Iterator
from pathlib import Path

from iofpl_jax.data import Dataset
from iofpl_jax.evaluation import error_maps, paper
from iofpl_jax.evaluation.report import Cells, as_table, cells_of
from iofpl_jax.io.files import write_bytes
from iofpl_jax.io.tables import Table, as_markdown, write_latex
from iofpl_jax.reproduction.schedule import Schedule, Stage
from iofpl_jax.studies.papers import entry_for, figures_for

FILES = ("report.md", "report.tex")


def scores_file(stage: Stage, benchmark: str) -> Path:
    return stage.folder / "scores" / f"{benchmark.replace(' ', '_')}.json"


def submission_file(stage: Stage, dataset: Dataset) -> Path:
    return stage.folder / "submission" / (dataset.name if dataset.name == "sintel" else f"{dataset.name}.zip")


def write_report(schedule: Schedule, done: list[Stage]) -> str:
    """Returns the table of scores."""
    scores, apart = _tables(schedule, done)
    flags = [["changed from the paper's schedule", "value"], *([key, str(v)] for key, v in schedule.overrides.items())]
    parts = ["# The paper's schedule, reproduced", f"{len(done)} of {len(schedule.stages)} stages are done."]
    parts += [as_markdown(flags)] if schedule.overrides else []
    parts += ["## Scores", "A score in parentheses is on pairs that the model was trained on.", as_markdown(scores)]
    if apart[1:]:
        parts += [
            "The paper measured these figures on other pairs, so they do not compare with ours.",
            as_markdown(apart),
        ]
    for stage in done:
        parts += _section(schedule, stage)
    write_bytes(schedule.workdir / "report.md", "\n\n".join(parts).encode(), b"\n")
    write_latex(schedule.workdir / "report.tex", [table for table in (scores, apart) if table[1:]])
    return as_markdown(scores)


def _tables(schedule: Schedule, done: list[Stage]) -> tuple[Table, Table]:
    """Ours, above the paper's figures for the same pairs; and its other figures."""
    rows: list[tuple[str, Cells]] = []
    apart: list[tuple[str, Cells]] = []
    for stage in done:
        ours: Cells = {}
        for name, dataset in schedule.benchmarks.items():
            cells = cells_of(name, json.loads(scores_file(stage, name).read_bytes()))
            ours |= {column: f"({cell})" if _was_trained_on(stage, dataset) else cell for column, cell in cells.items()}
        rows.append((stage.source, ours))

        same, theirs = figures_for(stage.source, schedule.benchmarks), entry_for(stage.source, paper.SCORES) or {}
        for table, label, is_same in ((rows, "the paper's", True), (apart, stage.source, False)):
            chosen = {name: figures._asdict() for name, figures in theirs.items() if (name in same) == is_same}
            if cells := {(name, key): cell for name, row in chosen.items() for key, cell in row.items() if cell}:
                table.append((label, cells))
    return as_table("model", rows), as_table("the paper's, on other pairs", apart)


def _was_trained_on(stage: Stage, dataset: Dataset) -> bool:
    """Sintel's passes share their ground truth, so its clean pass counts too."""

    def scenes(of: Dataset) -> set[str]:
        return {name.replace("/clean/", "/final/") for name in of.pair_names}

    return any(each.name == dataset.name and scenes(each) & scenes(dataset) for each in stage.plan.training_data)


def _section(schedule: Schedule, stage: Stage) -> Iterator[str]:
    def link(path: Path) -> str:
        return path.relative_to(schedule.workdir).as_posix()

    yield f"## {stage.folder.name}"
    yield f"{stage.plan.total_steps:,} steps of {stage.config.train.batch_size} pairs."
    if (stage.folder / "labels").is_dir() and not stage.config.distill.labels:
        yield "The filters kept too few of the teacher's labels, so this stage was trained without distillation."
    yield f"![The loss and the errors during training]({link(stage.folder / 'loss.png')})"
    for dataset in stage.test_sets:
        yield f"The submission for {dataset.name} is `{link(submission_file(stage, dataset))}`."
    if published := entry_for(stage.source, paper.TEST_SCORES):
        yield f"Only the benchmark's server can score it. The paper's has {published}."
    for dataset in stage.plan.training_data:
        if (preview := stage.folder / "labels" / dataset.name / "preview.png").is_file():
            yield f"The pseudo labels of {dataset.name}:\n\n![Pseudo labels]({link(preview)})"
        for name in (name for name, scored in schedule.benchmarks.items() if scored.name == dataset.name):
            (worst,) = error_maps.files_in(scores_file(stage, name).with_suffix(""), 1)
            yield f"The worst pair of {name}:\n\n![The worst pair]({link(worst)})"
